nodes:
  - {name: fast, speed: 2, memory: 8Gi, cores: 2, labels: {disk: ssd, node.kubernetes.io/instance-type: compute}}
  - {name: roomy, speed: 1, memory: 32Gi, cores: 2, labels: {node.kubernetes.io/instance-type: memory}}
bandwidth: 1Gbit
