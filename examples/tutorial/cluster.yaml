# Nobody has measured these nodes, so all have the default speed of 1.
bandwidth: 10Gbit
nodes:
  - {name: old-1, memory: 16Gi, cores: 2, labels: {node.kubernetes.io/instance-type: old}}
  - {name: old-2, memory: 16Gi, cores: 2, labels: {node.kubernetes.io/instance-type: old}}
  - {name: new-1, memory: 16Gi, cores: 8, labels: {node.kubernetes.io/instance-type: new}}
