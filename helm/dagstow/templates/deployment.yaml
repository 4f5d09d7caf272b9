apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
spec:
  # Two processes must never share the state or hand out the same room.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "dagstow.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "dagstow.labels" . | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: dagstow
        checksum/config: {{ include (print .Template.BasePath "/configmap.yaml") . | sha256sum }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      serviceAccountName: {{ include "dagstow.name" . | quote }}
      enableServiceLinks: false
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $key }}
      {{- toYaml (dict $key .) | nindent 6 }}
      {{- end }}
      {{- end }}
      containers:
        - name: dagstow
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [serve, --log-format=json]
          env:
            # Commands run by `kubectl exec` find the service and its token there too.
            - {name: DAGSTOW_CONFIG, value: /etc/dagstow/config/dagstow.yaml}
          ports:
            - {name: grpc, containerPort: {{ .Values.service.grpcPort }}}
            - {name: http, containerPort: {{ .Values.service.httpPort }}}
          startupProbe:
            {{- include "dagstow.probe" (dict "tls" .Values.tls "path" "/healthz") | nindent 12 }}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            {{- include "dagstow.probe" (dict "tls" .Values.tls "path" "/healthz") | nindent 12 }}
            timeoutSeconds: 5
          readinessProbe:
            {{- include "dagstow.probe" (dict "tls" .Values.tls "path" "/readyz") | nindent 12 }}
            timeoutSeconds: 5
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          volumeMounts:
            - {name: state, mountPath: /var/lib/dagstow}
            - {name: config, mountPath: /etc/dagstow/config, readOnly: true}
            - {name: tokens, mountPath: /etc/dagstow/tokens, readOnly: true}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /etc/dagstow/tls, readOnly: true}
            {{- end }}
        {{- with .Values.scheduler }}
        {{- if .enabled }}
        - name: kube-scheduler
          image: {{ printf "%s:%s" .image.repository (.image.tag | default (regexFind "^v[0-9]+\\.[0-9]+\\.[0-9]+" $.Capabilities.KubeVersion.Version)) | quote }}
          command:
            - kube-scheduler
            - --config=/etc/dagstow/config/scheduler.yaml
            # Only its probes are called, so it needs no role in kube-system.
            - --authentication-skip-lookup
          livenessProbe:
            httpGet: {path: /healthz, port: 10259, scheme: HTTPS}
            initialDelaySeconds: 15
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /healthz, port: 10259, scheme: HTTPS}
            timeoutSeconds: 5
          resources:
            {{- toYaml .resources | nindent 12 }}
          securityContext:
            {{- toYaml $.Values.securityContext | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/dagstow/config, readOnly: true}
            {{- if $.Values.tls.secretName }}
            - {name: tls, mountPath: /etc/dagstow/tls, readOnly: true}
            {{- end }}
        {{- end }}
        {{- end }}
      volumes:
        - name: state
          {{- if .Values.persistence.enabled }}
          persistentVolumeClaim:
            claimName: {{ .Values.persistence.existingClaim | default (include "dagstow.name" .) | quote }}
          {{- else }}
          emptyDir: {}
          {{- end }}
        - name: config
          configMap:
            name: {{ include "dagstow.name" . | quote }}
        - name: tokens
          secret:
            secretName: {{ include "dagstow.tokenSecret" . | quote }}
        {{- with .Values.tls.secretName }}
        - name: tls
          secret:
            secretName: {{ . | quote }}
        {{- end }}
