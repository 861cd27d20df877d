.PHONY: test lint cross thorough bench cover fuzz

LINT_VERSION := v2.15.0
LINT := $(CURDIR)/.bin/$(LINT_VERSION)/golangci-lint

# Every module's tests, on real servers too. One package runs at a time,
# because the fault tests take a starved server for a sick one.
test:
	go test -race -count=1 -p 1 -timeout 30m $(TESTFLAGS) work

lint: $(LINT)
	go build work
	go vet -tags thorough work
	for module in . integration bench; do (cd $$module && $(LINT) run ./...) || exit; done

$(LINT):
	GOBIN=$(dir $(LINT)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

cross:
	for target in darwin/arm64 windows/amd64 linux/386; do GOWORK=off GOOS=$${target%/*} GOARCH=$${target#*/} go vet ./... || exit; done

# The README's example from an empty module, and the history check without its fence.
thorough:
	go test -count=1 -v -timeout 30m -tags thorough ./integration/thorough

bench:
	go test -C bench -run '^$$' -bench . -benchtime 1x -timeout 30m $(BENCHFLAGS)

# Statements of the root module that any test reaches.
cover:
	mkdir -p .cover
	go test -count=1 -p 1 -timeout 30m -coverpkg=$$(GOWORK=off go list ./... | paste -sd, -) -coverprofile=.cover/profile work
	go tool cover -func=.cover/profile | tail -1

fuzz:
	for package in internal/wire memcached redis config; do go test -run '^$$' -fuzz . -fuzztime 30s ./$$package || exit; done
