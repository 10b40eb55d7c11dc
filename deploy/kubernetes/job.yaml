# A whole study as a job of the Dask Kubernetes operator, which removes the cluster when it ends.
# NOT RUN: this is checked against the operator's schema only. See docs/clusters.md.
#
# Set the image, and put study.toml and its inputs on a ReadWriteMany claim called "icecal".
# In study.toml:
#   [cluster]
#   kind = "kubernetes"
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: icecal
spec:
  job:
    spec:
      restartPolicy: Never  # or bad input would fail again for ever, while the workers wait
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: icecal
      containers:
        - name: job
          image: &image icecal-dist:0.2.0  # built from deploy/Dockerfile, and pushed to your registry
          args: [icecal, run, /data/study.toml]
          volumeMounts: &mounts
            - name: data
              mountPath: /data
          envFrom: &credentials
            - secretRef:  # AWS_ACCESS_KEY_ID and the like, for a study on S3
                name: icecal-s3
                optional: true
          resources:
            requests: {cpu: "1", memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GiB, --no-dashboard]
              volumeMounts: *mounts
              envFrom: *credentials
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {memory: 4Gi}
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --no-dashboard]
              env:  # so that workers keep their copies of the emulator
                - {name: DASK_DISTRIBUTED__SCHEDULER__ACTIVE_MEMORY_MANAGER__START, value: "False"}
              envFrom: *credentials
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: icecal
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
