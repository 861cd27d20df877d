version: "2"
run:
  build-tags: [thorough]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - forcetypeassert
    - gosec
    - misspell
    - nilerr
    - noctx
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - usetesting
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: context-as-argument
          arguments: [{ allowTypesBefore: "*testing.T" }]
        - name: error-strings
        - name: receiver-naming
        - name: unused-parameter
        - name: var-naming
  exclusions:
    rules:
      # Tests run their own commands, on their own files, with seeded randomness.
      - path: _test\.go
        linters: [gosec, forcetypeassert]
      - path: servers/
        linters: [gosec]
        text: G204
      - path: _test\.go
        linters: [errcheck]
        text: "(Close|Flush|Fprint.*)` is not checked"
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/cached/cached]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
