apiVersion: v1
kind: Service
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "dagstow.selector" . | nindent 4 }}
  ports:
    - {name: grpc, port: {{ .Values.service.grpcPort }}, targetPort: grpc}
    - {name: http, port: {{ .Values.service.httpPort }}, targetPort: http}
