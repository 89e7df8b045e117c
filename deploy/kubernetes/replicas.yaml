# Two replicas and the service before them. A StatefulSet, since each one's snapshot and audit spool must outlive it.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tagward
spec:
  replicas: 2
  serviceName: tagward-replicas
  # A replica that is not ready must not keep the other from starting. Upgrades still go one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: tagward}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tagward}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Above http.shutdown_delay and http.shutdown_timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tagward}
      containers:
        - name: tagward
          image: tagward:0.1.1
          env:
            - {name: TAGWARD_CONFIG, value: /etc/tagward/tagward.toml}
          ports:
            - {name: https, containerPort: 8470}
          startupProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 60
          # Not /readyz: a restart does not bring a database back, and it ends the sessions opened meanwhile.
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/tagward}
            - {name: settings, mountPath: /etc/tagward, readOnly: true}
            - {name: secrets, mountPath: /run/tagward/secrets, readOnly: true}
            - {name: tls, mountPath: /run/tagward/tls, readOnly: true}
      volumes:
        - {name: settings, configMap: {name: tagward}}
        - {name: secrets, secret: {secretName: tagward}}
        - {name: tls, secret: {secretName: tagward-tls}}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        # For audit.spool_bytes, audit.kept_bytes, and the snapshot while it is replaced.
        resources:
          requests: {storage: 4Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: tagward
spec:
  selector: {app.kubernetes.io/name: tagward}
  ports:
    - {name: https, port: 8470, targetPort: https}
---
# Names each replica, ready or not, for Prometheus.
apiVersion: v1
kind: Service
metadata:
  name: tagward-replicas
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: tagward}
  ports:
    - {name: https, port: 8470, targetPort: https}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tagward
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tagward}
