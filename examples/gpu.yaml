# Four models are trained on GPUs, while two long reports need only memory and cores.
name: training
storage: disk
tasks:
  - {id: prepare, work: 10m, memory: 8Gi, cores: 4, resources: {ephemeral-storage: 100Gi}}
  - {id: train-a, work: 1h, memory: 24Gi, cores: 4, resources: {nvidia.com/gpu: 1}}
  - {id: train-b, work: 1h, memory: 24Gi, cores: 4, resources: {nvidia.com/gpu: 1}}
  - {id: train-c, work: 1h, memory: 24Gi, cores: 4, resources: {nvidia.com/gpu: 1}}
  - {id: train-d, work: 1h, memory: 24Gi, cores: 4, resources: {nvidia.com/gpu: 1}}
  - {id: compare, work: 4m, memory: 4Gi}
  - {id: report-a, work: 1h5m, memory: 40Gi, cores: 8}
  - {id: report-b, work: 1h5m, memory: 40Gi, cores: 8}
edges:
  - {from: prepare, to: train-a}
  - {from: prepare, to: train-b}
  - {from: prepare, to: train-c}
  - {from: prepare, to: train-d}
  - {from: train-a, to: compare}
  - {from: train-b, to: compare}
  - {from: train-c, to: compare}
  - {from: train-d, to: compare}
