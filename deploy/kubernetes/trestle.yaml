apiVersion: v1
kind: Namespace
metadata:
  name: trestle
  labels:
    # No stricter level allows the host's network.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: trestle
spec:
  # More replicas need `redis` in trestle.toml, and each its own public_ip.
  replicas: 1
  serviceName: trestle-admin
  # Under the default, a pod that never gets ready is not replaced by a corrected one.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: trestle}
  template:
    metadata:
      labels: {app.kubernetes.io/name: trestle}
    spec:
      # A Service cannot carry a range of ports, and plain legs are known by their source address.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      # The node that has public_ip.
      nodeSelector: {trestle: bridge}
      # Longer than drain_timeout.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      # They would be TRESTLE_* variables.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10000
        runAsGroup: 10000
        fsGroup: 10000
        # Otherwise each start makes the store writable by the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: trestle
          image: trestle
          env:
            - name: NODE_IP
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
            - {name: TRESTLE_ADMIN, value: "$(NODE_IP):8081"}
            - {name: TRESTLE_HTTP, value: "$(NODE_IP):8080"}
            - {name: TRESTLE_CONFIG, value: /etc/trestle/trestle.toml}
            # A folder of the bridge's own, since the volume's root is open to the group.
            - {name: TRESTLE_STATE_DIR, value: /var/lib/trestle/state}
            # One for each core requested. The default is one for each core of the node.
            - name: TRESTLE_WORKERS
              valueFrom:
                resourceFieldRef: {resource: requests.cpu}
          envFrom:
            # TRESTLE_ADMIN_TOKEN, and any other secret.
            - secretRef: {name: trestle}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8081}
            - {name: media-udp, containerPort: 10000, protocol: UDP}
            - {name: media-tcp, containerPort: 10000}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            # Rounded up, two workers. A node keeps some CPU for itself, so "2" would not fit one of two cores.
            requests: {cpu: 1500m, memory: 1Gi}
            # None for the CPU: throttling stalls every call for tens of milliseconds.
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/trestle, readOnly: true}
            - {name: state, mountPath: /var/lib/trestle}
      volumes:
        - name: config
          configMap: {name: trestle}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: trestle
spec:
  selector: {app.kubernetes.io/name: trestle}
  # A draining bridge is not ready, and its calls still need events and new offers.
  publishNotReadyAddresses: true
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  name: trestle-admin
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: trestle}
  publishNotReadyAddresses: true
  ports:
    - {name: admin, port: 8081, targetPort: admin}
