apiVersion: v2
name: dagstow
description: Memory-safe, speed-aware placement of workflow DAGs, as a scheduler extender
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.30.0-0"
keywords: [scheduler, workflow, dag, argo]
