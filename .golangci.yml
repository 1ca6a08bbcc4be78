version: "2"
run:
  tests: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - rowserrcheck
    - unconvert
    - unparam
  settings:
    depguard:
      # Imports point down the tree in docs/architecture.md: each layer may import itself and those below it.
      rules:
        server:
          list-mode: lax
          files: ["**/internal/server/**", "!$test"]
          allow: [packd/internal/server, packd/internal/front, packd/internal/datadir, packd/internal/grasp, packd/internal/host, packd/internal/store, packd/internal/gates, packd/internal/nostr, packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: &upward [{pkg: packd/, desc: imports point down}]
        front:
          list-mode: lax
          files: ["**/internal/front/**", "!$test"]
          allow: [packd/internal/front, packd/internal/datadir, packd/internal/grasp, packd/internal/host, packd/internal/store, packd/internal/gates, packd/internal/nostr, packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        datadir:
          list-mode: lax
          files: ["**/internal/datadir/**", "!$test"]
          allow: [packd/internal/datadir, packd/internal/grasp, packd/internal/host, packd/internal/store, packd/internal/gates, packd/internal/nostr, packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        grasp:
          list-mode: lax
          files: ["**/internal/grasp/**", "!$test"]
          allow: [packd/internal/grasp, packd/internal/host, packd/internal/store, packd/internal/gates, packd/internal/nostr, packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        host:
          list-mode: lax
          files: ["**/internal/host/**", "!$test"]
          allow: [packd/internal/host, packd/internal/store, packd/internal/gates, packd/internal/nostr, packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        store:
          list-mode: lax
          files: ["**/internal/store/**", "!$test"]
          allow: [packd/internal/store, packd/internal/gates, packd/internal/nostr, packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        gates:
          list-mode: lax
          files: ["**/internal/gates/**", "!$test"]
          allow: [packd/internal/gates, packd/internal/nostr, packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        nostr:
          list-mode: lax
          files: ["**/internal/nostr/**", "!$test"]
          allow: [packd/internal/nostr, packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        config:
          list-mode: lax
          files: ["**/internal/config/**", "!$test"]
          allow: [packd/internal/config, packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        records:
          list-mode: lax
          files: ["**/internal/records/**", "!$test"]
          allow: [packd/internal/records, packd/internal/git/, packd/internal/base]
          deny: *upward
        git:
          list-mode: lax
          files: ["**/internal/git/**", "!$test"]
          allow: [packd/internal/git/, packd/internal/base]
          deny: *upward
        base:
          list-mode: lax
          files: ["**/internal/base/**", "!$test"]
          allow: [packd/internal/base]
          deny: *upward
    gocritic:
      disable-all: true
      enabled-checks: [initClause]
    errcheck:
      exclude-functions:
        - (hash.Hash).Write
  exclusions:
    presets:
      - std-error-handling
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
