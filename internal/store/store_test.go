package store_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/internal/store"
)

func names(from, to int) (all []string) {
	for i := from; i < to; i++ {
		all = append(all, strconv.Itoa(i))
	}
	return all
}

func TestLackingYieldsTheNamedTagsThatAnEntryHasNot(t *testing.T) {
	for _, n := range []int{1, 16, 17, 10_000} {
		var lacking []string
		store.Lacking(store.Unversioned(names(0, n)), names(1, n+2), func(name string) bool {
			lacking = append(lacking, name)
			return true
		})
		assert.Equal(t, names(n, n+2), lacking)
	}
}

// BenchmarkLacking should take ten times as long for each row.
func BenchmarkLacking(b *testing.B) {
	for _, n := range []int{100, 1000, 10_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			named := names(0, n)
			tags := store.Unversioned(named)
			for b.Loop() {
				store.Lacking(tags, named, func(string) bool { return true })
			}
		})
	}
}
