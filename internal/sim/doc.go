// Package sim runs a fleet of caches in virtual time, and checks what they did. It is all tests.
//
// A seed picks a scenario: the options, the backend, the calls, how producers behave, and the faults.
// The instances run it in one testing/synctest bubble, through the public API alone. Then come four checks:
//
//   - Safety: no call gets an older value than the docs allow.
//   - Progress: each call ends within its bound, and once all is quiet every key becomes a hit.
//   - Economy: each load has a cause.
//   - Leftovers: no goroutine, claim or journal entry stays.
//
// That is TestFleet. In some of its seeds the instances have two Versions, or a Prefix that every name must have.
// Its loaders have struct keys, its batches fail for single keys, and what Shutdown waits for must be stored.
//
// TestLayers has the same servers and faults, and three caches in each instance: pages are built from lists, and
// lists from prices. Its seeds add a Group, an origin whose reads lag, audits, changes of mode, and Bypass. It checks:
//
//   - An answer of any layer has each edit that its cache was told of, a whole ReplicaLag before the call.
//   - What was built from a stale value is not fresh, and is right after one more load.
//   - ModeOff, ModeShadow and Bypass give no cached value. ModeOff and Bypass store none.
//   - An audit finds an edit that nobody told the cache of, and no other.
//
// TestWeb has the same servers and faults, and a cachedhttp.Cache in each instance, as middleware and as a transport.
// No user may get another's response or a purged one, and no handler may run after its request has returned.
//
// Two smaller tests are about MaxLoads:
//
//   - TestNesting: caches whose producers read each other neither deadlock nor pass their limits.
//   - TestOverload: a cold start uses the origin's capacity, throws little of its work away, and warms up.
//
// A failure prints its seed, and this runs that seed again:
//
//	go test ./internal/sim -run TestFleet -sim.seed 17
//
// Each random choice depends only on the seed, the actor and the virtual time. But goroutines that wake at one
// instant run in any order, and Jitter and a lease's polls are random. So the seed is tried until it fails, up to
// -sim.tries times. With -sim.tally a run goes on after a failure, and counts the failing seeds of each kind.
package sim
