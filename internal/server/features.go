package server

import (
	"context"

	"packd/internal/host"
)

// features are the parts of a server, each set up from its own file.
var features = []func(*Server, context.Context) error{
	(*Server).setUpCluster,
	(*Server).setUpFetchCache,
	(*Server).setUpMonitoring,
	(*Server).setUpMaintenance,
	(*Server).setUpCertificates,

	// Gates, in the order in which they judge a push:
	// GRASP, refs/for, rules, policy, hooks, webhooks, push log.
	(*Server).setUpGrasp,
	(*Server).setUpChanges,
	(*Server).setUpRules,
	(*Server).setUpPolicy,
	(*Server).setUpHooks,
	(*Server).setUpMessages,
	(*Server).setUpWebhooks,
	(*Server).setUpPushLog,

	// Further routes, listeners and background work.
	(*Server).setUpSSH,
	(*Server).setUpDaemon,
	(*Server).setUpLFS,
	(*Server).setUpPages,
}

// followers move or drop a feature's records when a command renames or removes a repository.
var followers = []func(*Data) host.Follower{
	followGates,
	followLFS,
}
