# A cluster for the Dask Kubernetes operator, which must be installed in the namespace
# dask-operator. Push the image to a registry that the cluster can reach, and name it below.
#
#   kubectl apply -f deploy/kubernetes.yaml
#   kubectl port-forward service/ccda-scheduler 8786 8787
#   ccda run study.toml --scheduler 127.0.0.1:8786 --store s3://bucket/study.zarr
#
# The operator speaks plain TCP to the scheduler, so the policy comes first. It protects nothing
# unless the cluster's network plugin enforces network policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ccda
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: ccda
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: ccda
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
      ports:
        - port: 8786
        - port: 8787
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: ccda
spec:
  worker:
    replicas: 1
    spec:
      securityContext: &pod
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: &image ccda-dask:0.2.0
          args:
            - dask
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=1
            - --preload=ccda_dask.compute.preload
            - --dashboard-address=127.0.0.1:0
          # Credentials for the bucket, unless the pod's service account has access to it.
          envFrom:
            - secretRef: { name: ccda-storage, optional: true }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext: &container
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
  scheduler:
    spec:
      securityContext: *pod
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: *image
          args: [dask, scheduler]
          env:
            # The operator retires workers through this API, so that scaling down loses nothing.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: '["distributed.http.scheduler.api", "distributed.http.health", "distributed.http.statics"]'
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
          resources:
            requests: { cpu: 500m, memory: 1Gi }
          securityContext: *container
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: ccda
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
---
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: ccda
spec:
  cluster: ccda
  minimum: 1
  maximum: 32
