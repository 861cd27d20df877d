package testkit

import "runtime"

// HeapInUse returns the bytes that are still reachable.
func HeapInUse() int64 {
	runtime.GC()
	runtime.GC() // The first leaves what pools and finalizers held.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc) //nolint:gosec // Far below the sign bit.
}
