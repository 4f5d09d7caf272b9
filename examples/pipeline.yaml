# Four samples are aligned to one index, and their variants are called together.
name: variants
storage: disk
tasks:
  - {id: index, work: 20m, memory: 12Gi, cores: 4}
  - {id: trim-a, work: 6m, memory: 2Gi}
  - {id: trim-b, work: 9m, memory: 2Gi}
  - {id: trim-c, work: 4m, memory: 2Gi}
  - {id: trim-d, work: 12m, memory: 2Gi}
  - {id: align-a, work: 50m, memory: 14Gi, cores: 4}
  - {id: align-b, work: 1h15m, memory: 14Gi, cores: 4}
  - {id: align-c, work: 35m, memory: 14Gi, cores: 4}
  - {id: align-d, work: 1h40m, memory: 20Gi, cores: 4}
  - {id: call, work: 30m, memory: 48Gi, cores: 8}
  - {id: report, work: 90s, memory: 500MB, nodeSelector: {storage: ssd}}
edges:
  - {from: index, to: align-a, bytes: 3GB}
  - {from: index, to: align-b, bytes: 3GB}
  - {from: index, to: align-c, bytes: 3GB}
  - {from: index, to: align-d, bytes: 3GB}
  - {from: trim-a, to: align-a, bytes: 4GB}
  - {from: trim-b, to: align-b, bytes: 6GB}
  - {from: trim-c, to: align-c, bytes: 3GB}
  - {from: trim-d, to: align-d, bytes: 8GB}
  - {from: align-a, to: call, bytes: 2GB}
  - {from: align-b, to: call, bytes: 3GB}
  - {from: align-c, to: call, bytes: 1GB}
  - {from: align-d, to: call, bytes: 4GB}
  - {from: call, to: report, bytes: 200MB}
