# Brings the schema and the roles' rights up to date, as the database's owner. Run it before each new version.
apiVersion: batch/v1
kind: Job
metadata:
  name: tagward-migrate
spec:
  backoffLimit: 3
  # A job cannot be changed, so it makes way for the next version's.
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: {app.kubernetes.io/name: tagward-migrate}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: migrate
          image: tagward:0.1.1
          command: [sh, -c, "tagward migrate && cp /usr/share/tagward/roles.sql /sql"]
          env:
            - name: TAGWARD_DATABASE_URL
              valueFrom:
                secretKeyRef: {name: tagward-owner, key: database-url}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: sql, mountPath: /sql}
            - {name: authority, mountPath: /run/tagward/secrets, readOnly: true}
      containers:
        - name: roles
          image: postgres:15
          command: [psql, "$(DATABASE_URL)", --set=ON_ERROR_STOP=1, --file=/sql/roles.sql]
          env:
            - name: DATABASE_URL
              valueFrom:
                secretKeyRef: {name: tagward-owner, key: database-url}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: sql, mountPath: /sql, readOnly: true}
            - {name: authority, mountPath: /run/tagward/secrets, readOnly: true}
      volumes:
        - {name: sql, emptyDir: {}}
        - name: authority
          secret:
            secretName: tagward
            items: [{key: ca.pem, path: ca.pem}]
