apiVersion: v2
name: shardkeep
description: A sharded, durable Redis-compatible server, alone or with replicas and Sentinel
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.25.0-0"
