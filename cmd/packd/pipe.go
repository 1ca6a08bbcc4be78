package main

// pipeCommands take Git's own flags, so they get their arguments unparsed. Each returns its exit status.
var pipeCommands = map[string]func(args []string) int{}
