image:
  # Build the image (docs/install.md) and push it where your nodes can pull it.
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
    # Empty means the version of the cluster. `helm template` sees no cluster, and guesses: set this,
    # or pass --kube-version.
    tag: ""
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}

# Only score nodes, and never hold a pod back.
advisory: false

argo:
  # Take on Argo Workflows that name this scheduler, or have the label dagstow/schedule=true.
  enabled: false

groupPods:
  # Group the pods of Nextflow and Airflow that name this scheduler into workflows.
  enabled: false
  # The same for other engines: the labels that name a pod's workflow and its kind.
  # Example: [example.org/run=example.org/step]
  by: []

# More than one needs postgres.url. One of them leads, and the others forward to it.
replicas: 1

postgres:
  # Keep the state in PostgreSQL instead of a volume.
  # Example: postgres://dagstow@db/dagstow?sslmode=verify-full
  url: ""
  # A Secret with the password, and perhaps the certificate of the server's authority.
  existingSecret: ""
  passwordKey: password
  # Without one, the certificate is checked only if the URL says sslmode=verify-full.
  caKey: ""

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
  # Without a volume claim or postgres.url, the state lasts only as long as the pod.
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
  # The peers that may reach both ports. Empty means the pods of the release's namespace. Replicas
  # may always reach each other.
  from: []

serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
  # The key of the token Secret that holds one read-only token.
  tokenKey: read-only

prometheusRule:
  # Alerts on the metrics that serviceMonitor collects.
  enabled: false
  labels: {}

dashboard:
  # A ConfigMap with a Grafana dashboard, and the label that Grafana's sidecar looks for.
  enabled: false
  labels: {grafana_dashboard: "1"}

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
