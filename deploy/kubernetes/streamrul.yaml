# Set the image, the broker and the fleets, then: kubectl apply -f streamrul.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: streamrul
data:
  streamrul.toml: |
    [kafka]
    bootstrap = "kafka:9092"
    # Long enough for a pod to come back to its partitions; a dead pod's assets wait as long.
    session_timeout = 60

    [fleets.stacks]
    preset = "fuel-cell"
    topics = ["stacks", "stacks-soh"]
    horizons = [24, 168]
---
apiVersion: v1
kind: Service
metadata:
  name: streamrul
  labels: {app.kubernetes.io/name: streamrul}
spec:
  clusterIP: None
  # A daemon that is not ready must still be scraped: that is when its metrics matter.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: streamrul}
  ports:
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamrul
spec:
  serviceName: streamrul
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: streamrul}
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamrul}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: streamrul
          image: streamrul:0.1.0
          args: [run, /etc/streamrul/streamrul.toml]
          env:
            # Static membership: a pod keeps its name over a restart, and so its partitions.
            - name: STREAMRUL_KAFKA__INSTANCE_ID
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          envFrom:
            - secretRef: {name: streamrul, optional: true}
          ports:
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/streamrul, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: streamrul}
        - name: scratch
          emptyDir: {}
