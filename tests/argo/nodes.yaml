# So few pod slots that most workflows need both nodes, and waits.
nodes:
  - name: one
    speed: 1.5
    memory: 16Gi
    cores: 1
    resources: {pods: 1}
    labels: {beta.kubernetes.io/arch: amd64}
  - name: two
    speed: 1
    memory: 16Gi
    cores: 1
    resources: {pods: 1}
    labels: {beta.kubernetes.io/arch: amd64}
bandwidth: 1Gbit
