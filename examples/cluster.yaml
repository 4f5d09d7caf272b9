bandwidth: 10Gbit
nodes:
  - {name: fast, speed: 3, memory: 32Gi, cores: 16, labels: {storage: ssd}}
  - {name: large, speed: 1, memory: 128Gi, cores: 32}
  - {name: small, speed: 1.5, memory: 16Gi, cores: 8, labels: {storage: ssd}}
