# Eight samples are trimmed and aligned, and then merged. Runtimes and memory are guesses.
name: samples
storage: disk
tasks:
  - {id: trim-a, kind: trim, work: 1s, memory: 2Gi}
  - {id: trim-b, kind: trim, work: 1s, memory: 2Gi}
  - {id: trim-c, kind: trim, work: 1s, memory: 2Gi}
  - {id: trim-d, kind: trim, work: 1s, memory: 2Gi}
  - {id: trim-e, kind: trim, work: 1s, memory: 2Gi}
  - {id: trim-f, kind: trim, work: 1s, memory: 2Gi}
  - {id: trim-g, kind: trim, work: 1s, memory: 2Gi}
  - {id: trim-h, kind: trim, work: 1s, memory: 2Gi}
  - {id: align-a, kind: align, work: 2s, memory: 12Gi}
  - {id: align-b, kind: align, work: 2s, memory: 12Gi}
  - {id: align-c, kind: align, work: 2s, memory: 12Gi}
  - {id: align-d, kind: align, work: 2s, memory: 12Gi}
  - {id: align-e, kind: align, work: 2s, memory: 12Gi}
  - {id: align-f, kind: align, work: 2s, memory: 12Gi}
  - {id: align-g, kind: align, work: 2s, memory: 12Gi}
  - {id: align-h, kind: align, work: 2s, memory: 12Gi}
  - {id: merge, kind: merge, work: 1s, memory: 4Gi}
edges:
  - {from: trim-a, to: align-a}
  - {from: trim-b, to: align-b}
  - {from: trim-c, to: align-c}
  - {from: trim-d, to: align-d}
  - {from: trim-e, to: align-e}
  - {from: trim-f, to: align-f}
  - {from: trim-g, to: align-g}
  - {from: trim-h, to: align-h}
  - {from: align-a, to: merge}
  - {from: align-b, to: merge}
  - {from: align-c, to: merge}
  - {from: align-d, to: merge}
  - {from: align-e, to: merge}
  - {from: align-f, to: merge}
  - {from: align-g, to: merge}
  - {from: align-h, to: merge}
