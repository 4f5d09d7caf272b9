{{- $database := include "dagstow.database" . }}
{{- $replicas := .Values.replicas | default 1 | int }}
{{- if and (gt $replicas 1) (not $database) }}
{{- fail "more than one of replicas needs postgres.url: two processes cannot share a volume" }}
{{- end }}
{{- if regexMatch "://[^/@]*:[^@]*@|[?&]password=" $database }}
{{- fail "postgres.url holds a password: put it into postgres.existingSecret" }}
{{- end }}
{{- $running := (lookup "apps/v1" "Deployment" .Release.Namespace (include "dagstow.name" .)).spec }}
{{- if and $database $running $running.replicas (eq $running.strategy.type "Recreate") }}
{{- fail "before you set postgres.url, scale the deployment to 0: two schedulers would hand out the same room" }}
{{- end }}
{{- if and $database .Values.postgres.caKey (not .Values.postgres.existingSecret) }}
{{- fail "postgres.caKey needs postgres.existingSecret" }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "dagstow.metadata" . | nindent 2 }}
spec:
  replicas: {{ $replicas }}
  strategy:
    {{- if $database }}
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- else }}
    # Two processes must never share the volume or hand out the same room.
    type: Recreate
    {{- end }}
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
      {{- if gt $replicas 1 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "dagstow.selector" . | nindent 14 }}
      {{- end }}
      containers:
        - name: dagstow
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - serve
            - --log-format=json
            {{- if $database }}
            - {{ printf "--store=%s" $database | replace "$(" "$$(" | quote }}
            {{- if .Values.postgres.existingSecret }}
            - --store-password-file=/etc/dagstow/postgres/password
            {{- end }}
            {{- if .Values.postgres.caKey }}
            - --store-ca=/etc/dagstow/postgres/ca.crt
            {{- end }}
            - --advertise-addr=$(POD_IP):{{ .Values.service.grpcPort }}
            {{- else if not .Values.settings.state_dir }}
            # In the settings, it would keep `dagstow store export` from asking the service.
            - --state-dir=/var/lib/dagstow
            {{- end }}
          {{- if $database }}
          # The Service goes on sending calls here for a moment.
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          {{- end }}
          env:
            {{- if $database }}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            {{- end }}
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
            {{- if not $database }}
            - {name: state, mountPath: /var/lib/dagstow}
            {{- else if .Values.postgres.existingSecret }}
            - {name: postgres, mountPath: /etc/dagstow/postgres, readOnly: true}
            {{- end }}
            - {name: config, mountPath: /etc/dagstow/config, readOnly: true}
            - {name: tokens, mountPath: /etc/dagstow/tokens, readOnly: true}
            {{- if .Values.tls.secretName }}
            - {name: tls, mountPath: /etc/dagstow/tls, readOnly: true}
            {{- end }}
        {{- with .Values.scheduler }}
        {{- if .enabled }}
        - name: kube-scheduler
          {{- if not .image.tag }}
          # Must match the cluster. `helm template` guesses it: set scheduler.image.tag or --kube-version.
          {{- end }}
          image: {{ printf "%s:%s" .image.repository (include "dagstow.schedulerTag" $) | quote }}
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
        {{- if not $database }}
        - name: state
          {{- if .Values.persistence.enabled }}
          persistentVolumeClaim:
            claimName: {{ .Values.persistence.existingClaim | default (include "dagstow.name" .) | quote }}
          {{- else }}
          emptyDir: {}
          {{- end }}
        {{- else if .Values.postgres.existingSecret }}
        - name: postgres
          secret:
            secretName: {{ .Values.postgres.existingSecret | quote }}
            items:
              - {key: {{ .Values.postgres.passwordKey | default "password" | quote }}, path: password}
              {{- with .Values.postgres.caKey }}
              - {key: {{ . | quote }}, path: ca.crt}
              {{- end }}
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
