# dagstow plan examples/argo/forecast.yaml --cluster examples/argo/nodes.yaml --output argo
apiVersion: argoproj.io/v1alpha1
kind: Workflow
metadata:
  generateName: forecast-
spec:
  entrypoint: main
  templates:
    - name: main
      dag:
        tasks:
          - name: fetch
            template: fetch
          - name: fit
            template: fit
            depends: fetch
            withItems:
              - {region: north, memory: 6Gi, runtime: 20m}
              - {region: south, memory: 6Gi, runtime: 15m}
              - {region: east, memory: 20Gi, runtime: 10m}
              - {region: west, memory: 20Gi, runtime: 8m}
            arguments:
              parameters:
                - {name: region, value: "{{item.region}}"}
                - {name: memory, value: "{{item.memory}}"}
                - {name: runtime, value: "{{item.runtime}}"}
          - name: report
            template: report
            depends: fit

    - name: fetch
      metadata:
        annotations: {dagstow/runtime: 2m, dagstow/output-size: 500Mi}
      nodeSelector: {disk: ssd}
      container:
        image: busybox
        command: [echo, fetching]
        resources: {requests: {memory: 1Gi}}

    - name: fit
      inputs:
        parameters: [{name: region}, {name: memory}, {name: runtime}]
      metadata:
        annotations:
          dagstow/runtime: "{{inputs.parameters.runtime}}"
          dagstow/memory: "{{inputs.parameters.memory}}"
      container:
        image: busybox
        command: [echo, fitting, "{{inputs.parameters.region}}"]

    - name: report
      metadata:
        annotations: {dagstow/runtime: 1m}
      container:
        image: busybox
        command: [echo, reporting]
        resources: {requests: {memory: 512Mi}}
