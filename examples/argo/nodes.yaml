nodes:
  - {name: fast, speed: 2, memory: 8Gi, cores: 2, labels: {disk: ssd}}
  - {name: roomy, speed: 1, memory: 32Gi, cores: 2}
bandwidth: 1Gbit
