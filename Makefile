.PHONY: quick test soak lint cross thorough bench cover fuzz tidy

LINT_VERSION := v2.15.0
LINT := $(CURDIR)/.bin/$(LINT_VERSION)/golangci-lint

# Found on disk, so that a module which go.work leaves out fails lint.
MODULES := $(dir $(shell find . -name go.mod -not -path './.*'))
TEST := go test -race -vet=off -count=1 -timeout 30m $(TESTFLAGS)

# Shell commands that list the packages which start real servers, and the others.
IMPORTS := go list -f '{{.ImportPath}} {{.Deps}} {{.TestImports}} {{.XTestImports}}' work
WITH_SERVERS := $(IMPORTS) | awk '/integration\/servers/ {print $$1}'
WITHOUT_SERVERS := $(IMPORTS) | awk '!/integration\/servers/ {print $$1}'

# The root module's tests, without the race detector. They need no server.
quick:
	GOWORK=off go test $(TESTFLAGS) ./...

# Every module's tests. The first line compiles them all, on every core. Packages with real
# servers then run one at a time, because the fault tests take a starved server for a sick one.
# The workspace has the newest OpenTelemetry and protobuf; outside it, each module has the oldest.
test:
	go list -race -export -deps -test work >/dev/null
	$(TEST) $$($(WITHOUT_SERVERS))
	GOWORK=off $(TEST) ./cachedotel ./codec/protobuf
	cd cachedotel/sdktest && GOWORK=off $(TEST) .
	$(TEST) -p 1 $$($(WITH_SERVERS))

# The simulation of a fleet, on far more seeds than the tests give it. SOAKFLAGS=-sim.tally counts failures instead of stopping.
soak:
	go test -count=1 -timeout 0 -run 'TestFleet|TestLayers' ./internal/sim -sim.seeds 30000 $(SOAKFLAGS)

lint: $(LINT)
	go build work
	go vet -tags thorough work
	for module in $(MODULES); do (cd $$module && GOWORK=off go mod tidy -diff && $(LINT) run ./...) || exit; done

$(LINT):
	GOBIN=$(dir $(LINT)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

# The root module is what users build.
cross:
	for target in darwin/arm64 windows/amd64 linux/386; do GOWORK=off GOOS=$${target%/*} GOARCH=$${target#*/} go vet ./... || exit; done

# What a new user does from an empty module, the earlier releases beside today's code, and planted bugs that the checks must find.
thorough:
	go test -count=1 -v -timeout 30m -tags thorough ./integration/thorough

bench:
	go test -C bench -run '^$$' -bench . -benchtime 1x -timeout 30m $(BENCHFLAGS)

# Statements of the root module that any test reaches.
cover:
	mkdir -p .cover
	go test -count=1 -p 1 -timeout 30m -coverpkg=$$(GOWORK=off go list ./... | paste -sd, -) -coverprofile=.cover/profile work
	go tool cover -func=.cover/profile | tail -1

# Go fuzzes one target at a time.
fuzz:
	for package in internal/wire cachedhttp/internal/rfc9111 cachedhttp memcached redis config; do \
		targets=$$(go test -list '^Fuzz' ./$$package) || exit; \
		for target in $$(echo "$$targets" | grep '^Fuzz'); do \
			go test -run '^$$' -fuzz "^$$target\$$" -fuzztime 30s ./$$package || exit; \
		done; \
	done

tidy:
	for module in $(MODULES); do GOWORK=off go mod tidy -C $$module || exit; done
