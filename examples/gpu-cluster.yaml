bandwidth: 10Gbit
nodes:
  - name: gpu
    speed: 2
    memory: 64Gi
    cores: 16
    resources: {nvidia.com/gpu: 2, ephemeral-storage: 500Gi}
  - name: cpu
    memory: 96Gi
    cores: 32
    resources: {ephemeral-storage: 200Gi, pods: 110}
