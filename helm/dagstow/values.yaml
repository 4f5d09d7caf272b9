image:
  # Build the repository's Dockerfile and push it where your nodes can pull it.
  repository: dagstow
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

scheduler:
  # Run a second kube-scheduler with dagstow as its sidecar. Without it, dagstow runs alone and you
  # add the extender to a scheduler of your own.
  enabled: true
  # What pods put into spec.schedulerName.
  name: dagstow
  image:
    repository: registry.k8s.io/kube-scheduler
    # Empty means the version of the cluster.
    tag: ""
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}

# Only score nodes, and never hold a pod back.
advisory: false

argo:
  # Take on Argo Workflows with the label dagstow/schedule=true.
  enabled: false

# Speeds by instance type, for nodes without dagstow/speed. Example: {c7i.2xlarge: 1.6}
speeds: {}

# Further settings of `dagstow serve`. Example: {memory_factor: 2, retention: 7d}
settings: {}

auth:
  # A Secret whose key `tokens` holds a token file. Empty makes one with two random tokens. Tools
  # that only render charts make new ones each time, so give those a Secret.
  existingSecret: ""

tls:
  # A Secret with tls.crt, tls.key and ca.crt, valid for NAME.NAMESPACE.svc. Empty means no TLS.
  secretName: ""
  # Demand client certificates from ca.crt. The sidecar's scheduler shows tls.crt, so that must
  # allow client authentication too.
  mutual: false

persistence:
  # Without a volume claim, the state lasts only as long as the pod.
  enabled: true
  existingClaim: ""
  # Empty means the cluster's default.
  storageClass: ""
  size: 2Gi

service:
  grpcPort: 50051
  httpPort: 8080

resources:
  requests: {cpu: 500m, memory: 256Mi}
  limits: {memory: 2Gi}

networkPolicy:
  enabled: false
  # The peers that may reach both ports. Empty means the pods of the release's namespace.
  from: []

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
  # The key of the token Secret that holds one read-only token.
  tokenKey: read-only

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

podAnnotations: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
