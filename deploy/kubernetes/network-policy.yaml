# Whoever reaches a dask scheduler can run code on it, so only the job's own pods and the operator may.
# NOT RUN: this is checked against Kubernetes' schema only. See docs/clusters.md.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: icecal
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: icecal
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: icecal
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
