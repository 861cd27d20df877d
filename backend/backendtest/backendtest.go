// Package backendtest is the conformance suite for a [backend.Backend].
package backendtest

import (
	"slices"
	"testing"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/noop"
)

// Hooks let the suite check what one healthy instance cannot show. Each is optional.
type Hooks struct {
	// Peer returns a second instance on b's store, as another process would open it.
	// The suite closes it. Without Peer, the suite uses an earlier instance if that
	// sees b's writes, and otherwise skips the checks that need one.
	Peer func(t *testing.T, b backend.Backend) backend.Backend

	// Faulty returns a working backend on a store of its own, and a func that makes
	// every later operation fail, as by killing the server. The suite closes the backend.
	Faulty func(t *testing.T) (b backend.Backend, fail func())

	// MaxValue is the size of a value that the backend must hold, near its limit.
	// The suite then looks for the limit up to twice this size. With zero it expects
	// 64 KiB to fit, and looks up to 16 MiB.
	MaxValue int
}

// Run checks a backend against the contract, and each optional capability that it has.
//
// open returns the backend for one subtest, and Run closes it. The store need
// not be empty, but it should be one that the test started: the suite writes
// to it, and it must have room for a few thousand small values. It takes a few
// seconds of real time, to see keys expire.
func Run(t *testing.T, open func(t *testing.T) backend.Backend) {
	t.Helper()
	RunWith(t, open, Hooks{})
}

// RunWith is [Run], and also checks what the hooks allow.
func RunWith(t *testing.T, open func(t *testing.T) backend.Backend, hooks Hooks) {
	t.Helper()
	if hooks.MaxValue < 0 {
		t.Fatalf("Hooks.MaxValue is negative: %d", hooks.MaxValue)
	}
	first := open(t)
	closeAtEnd(t, first)
	for _, c := range checksFor(first) {
		t.Run(c.name, func(t *testing.T) { c.run(newSuite(t, t, open, hooks, first)) })
	}
}

type check struct {
	name string
	run  func(*suite)
}

func checksFor(b backend.Backend) []check {
	if _, ok := b.(*noop.Backend); ok {
		return []check{{"StoresNothing", storesNothing}, {"ListsNothing", listsNothing}}
	}
	return slices.Concat(
		[]check{
			{"SetGetDelete", setGetDelete},
			{"AnyBytesAreAValue", anyBytesAreAValue},
			{"AnyStringIsAKey", anyStringIsAKey},
			{"KeepsNoCallersSlice", keepsNoCallersSlice},
			{"ExpiresButNeverEarly", expiresButNeverEarly},
			{"LargeValueIsStoredOrTooLarge", largeValueIsStoredOrTooLarge},
			{"ConcurrentCallsGetTheirOwnValues", concurrentCallsGetTheirOwnValues},
			{"InstancesShareWrites", instancesShareWrites},
			{"CancelledCallWorksOrFails", cancelledCallWorksOrFails},
			{"FailuresAreReported", failuresAreReported},
			{"CloseIsIdempotent", func(s *suite) { s.must(s.b.Close()) }},
		},
		ifCapable(b, "MultiGetter", getsMany),
		ifCapable(b, "MultiSetter", setsMany),
		ifCapable(b, "Swapper", swaps),
		ifCapable(b, "SwapperHasOneWinner", func(s *suite, b backend.Swapper) { swapHasOneWinner(s, b, b) }),
		ifCapable(b, "SwapperHasOneWinnerAcrossInstances", func(s *suite, b backend.Swapper) {
			swapHasOneWinner(s, b, as[backend.Swapper](s, s.peer()))
		}),
		ifCapable(b, "Locator", locates),
		ifCapable(b, "PrefixDeleter", deletesPrefix),
		ifCapable(b, "PrefixDeleterHasNoLimit", deletesAnyNumber),
		ifCapable(b, "KeyLister", listsKeys),
		ifCapable(b, "KeyListerHasNoLimit", listsAnyNumber),
		ifCapable(b, "KeyListerStops", stopsListing),
		ifCapable(b, "Broadcaster", func(s *suite, b backend.Broadcaster) { broadcasts(s, b, b) }),
		ifCapable(b, "BroadcasterReachesOtherInstances", func(s *suite, b backend.Broadcaster) {
			broadcasts(s, b, as[backend.Broadcaster](s, s.peer()))
		}),
	)
}

func ifCapable[C any](b backend.Backend, name string, run func(*suite, C)) []check {
	if _, ok := b.(C); !ok {
		return nil
	}
	return []check{{name, func(s *suite) { run(s, as[C](s, s.b)) }}}
}

func as[C any](s *suite, b backend.Backend) C {
	capable, ok := b.(C)
	if !ok {
		s.Fatalf("%T lacks a capability that an earlier backend had", b)
	}
	return capable
}
