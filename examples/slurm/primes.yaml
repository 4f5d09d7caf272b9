# Counts the primes below a million in two halves. Jobs share the folder they were submitted from.
name: primes
storage: STORAGE_DISK
tasks:
  - id: numbers
    work: 1s
    memory: 64Mi
    command: seq 2 999999 >numbers.txt
  - id: low
    work: 4s
    memory: 256Mi
    command: head -n 500000 numbers.txt | factor | awk 'NF == 2' >low.txt
  - id: high
    work: 6s
    memory: 256Mi
    nodeSelector: {slurm/feature.ssd: "true"}
    command: tail -n +500001 numbers.txt | factor | awk 'NF == 2' >high.txt
  - id: count
    work: 1s
    memory: 64Mi
    command: cat low.txt high.txt | wc -l >primes.txt
edges:
  - {from: numbers, to: low, bytes: 7MB}
  - {from: numbers, to: high, bytes: 7MB}
  - {from: low, to: count, bytes: 600kB}
  - {from: high, to: count, bytes: 600kB}
