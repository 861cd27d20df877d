package backendtest

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cached/cached/backend"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// limit is neither a power of two nor memcached's.
const limit = 300_000

// verdict takes a check's findings in place of the test.
type verdict struct {
	testing.TB
	mu       sync.Mutex
	findings []string
	skipped  bool
}

func (v *verdict) Error(args ...any) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.findings = append(v.findings, fmt.Sprint(args...))
}

func (v *verdict) Failed() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.findings) > 0
}

func (v *verdict) Errorf(format string, args ...any) { v.Error(fmt.Sprintf(format, args...)) }
func (v *verdict) Fatal(args ...any)                 { v.Error(args...); runtime.Goexit() }
func (v *verdict) Fatalf(format string, args ...any) { v.Fatal(fmt.Sprintf(format, args...)) }
func (v *verdict) Skip(...any)                       { v.skipped = true; runtime.Goexit() }

// judge runs one check in a bubble, where its waits take no time.
func judge(t *testing.T, name string, open func() *fake, hooks Hooks) (v *verdict) {
	checks := checksFor(new(fake))
	i := slices.IndexFunc(checks, func(c check) bool { return c.name == name })
	require.GreaterOrEqual(t, i, 0, name)
	synctest.Test(t, func(t *testing.T) {
		v = &verdict{TB: t}
		var wg sync.WaitGroup
		wg.Go(func() {
			checks[i].run(newSuite(v, t, func(*testing.T) backend.Backend { return open() }, hooks, open()))
		})
		wg.Wait()
	})
	return v
}

// oneStore opens every instance on one store, as a test with one server does.
func oneStore(bug string, limit int) func() *fake {
	store := sync.OnceValue(func() *store { return newStore(bug, limit) })
	return func() *fake { return store().open() }
}

func ownStores(bug string) func() *fake {
	return func() *fake { return newStore(bug, limit).open() }
}

func hooksFor(bug string) Hooks {
	return Hooks{
		Peer: func(_ *testing.T, b backend.Backend) backend.Backend { return b.(*fake).open() },
		Faulty: func(*testing.T) (backend.Backend, func()) {
			s := newStore(bug, limit)
			return s.open(), func() { close(s.down) }
		},
		MaxValue: limit,
	}
}

func TestSoundBackendPassesEveryCheck(t *testing.T) {
	for _, c := range checksFor(new(fake)) {
		v := judge(t, c.name, ownStores(""), hooksFor(""))
		assert.Empty(t, v.findings, c.name)
		assert.False(t, v.skipped, c.name)
		assert.Empty(t, judge(t, c.name, oneStore("", limit), Hooks{}).findings, c.name)
	}
}

func TestBugsAreCaughtWithNoHooks(t *testing.T) {
	for name, bugs := range map[string][]string{
		"KeepsNoCallersSlice": {"Set keeps the slice", "SetMany keeps the slice", "Swap keeps the slice"},
		"ExpiresButNeverEarly": {
			"Set rounds down to seconds", "SetMany rounds down to seconds",
			"Swap rounds down to seconds", "deadlines are cut to seconds",
			"Set ignores the ttl", "SetMany ignores the ttl", "Swap ignores the ttl",
			"Set keeps the old expiry", "SetMany keeps the old expiry", "Swap keeps the old expiry",
			"Get sees expired rows", "GetMany sees expired rows", "Swap sees expired rows",
		},
		"LargeValueIsStoredOrTooLarge": {
			"Set has an untyped limit", "SetMany has an untyped limit", "Swap has an untyped limit",
			"the limit is checked too loosely", "large values are cut", "large values are dropped",
		},
		"InstancesShareWrites": {"each instance remembers its reads"},
		"CancelledCallWorksOrFails": {
			"Get swallows errors", "Set swallows errors", "Delete swallows errors", "GetMany swallows errors",
			"SetMany swallows errors", "Swap swallows errors", "DeletePrefix swallows errors",
		},
		"MultiGetter":                        {"GetMany stops at 999", "GetMany misses empty values"},
		"MultiSetter":                        {"SetMany stops at 999", "SetMany has one ttl"},
		"SwapperHasOneWinner":                {"Swap has no lock"},
		"SwapperHasOneWinnerAcrossInstances": {"Swap locks one instance", "Swap creates under one instance's lock"},
		"PrefixDeleter": {
			"DeletePrefix leaves % unescaped", "DeletePrefix leaves _ unescaped", "DeletePrefix ignores case",
			"DeletePrefix matches anywhere", "DeletePrefix ends its range too soon",
		},
		"KeyLister": {
			"ListKeys leaves % unescaped", "ListKeys leaves _ unescaped", "ListKeys ignores case",
			"ListKeys matches anywhere", "ListKeys ends its range too soon", "ListKeys sees expired rows",
		},
		"KeyListerHasNoLimit":              {"ListKeys stops at 1,000"},
		"KeyListerStops":                   {"ListKeys never stops", "ListKeys swallows errors"},
		"PrefixDeleterHasNoLimit":          {"DeletePrefix stops at 1,000"},
		"Broadcaster":                      {"Publish reaches one subscriber"},
		"BroadcasterReachesOtherInstances": {"Publish reaches its own instance"},
	} {
		for _, bug := range bugs {
			assert.NotEmpty(t, judge(t, name, oneStore(bug, limit), Hooks{}).findings, bug)
		}
	}
}

func TestBugsAreCaughtThroughHooks(t *testing.T) {
	for name, bugs := range map[string][]string{
		"InstancesShareWrites":               {"Close empties the store"},
		"SwapperHasOneWinnerAcrossInstances": {"Swap locks one instance"},
		"BroadcasterReachesOtherInstances":   {"Publish reaches its own instance"},
		"FailuresAreReported": {
			"Get swallows an outage", "Set swallows an outage",
			"Delete swallows an outage", "GetMany swallows an outage",
			"SetMany swallows an outage", "Swap swallows an outage",
			"DeletePrefix swallows an outage", "Publish swallows an outage",
			"Subscribe hides an outage", "an outage is ErrTooLarge",
		},
	} {
		for _, bug := range bugs {
			assert.NotEmpty(t, judge(t, name, ownStores(bug), hooksFor(bug)).findings, bug)
			assert.True(t, judge(t, name, ownStores(bug), Hooks{}).skipped, bug)
		}
	}
}

func TestLimitIsCheckedWhereverItIs(t *testing.T) {
	const name, bug = "LargeValueIsStoredOrTooLarge", "Set has an untyped limit"
	for _, limit := range []int{leastValue, 3 << 20, 16 << 20} {
		assert.NotEmpty(t, judge(t, name, oneStore(bug, limit), Hooks{}).findings, limit)
	}
	assert.Empty(t, judge(t, name, oneStore("", leastValue), Hooks{}).findings)
	assert.NotEmpty(t, judge(t, name, oneStore(bug, 17<<20), Hooks{MaxValue: 9 << 20}).findings)
	assert.Equal(t, []string{"Set refuses a value of 300001 bytes as too large"},
		judge(t, name, oneStore("", limit), Hooks{MaxValue: limit + 1}).findings)
}
