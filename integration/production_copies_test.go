package integration

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
)

// lastingPair returns two instances on a new Redis, whose copies only an eviction can end.
func lastingPair(t *testing.T) (writer, follower *Cache) {
	opts := production(redisKind.url(servers.Redis(t).Addr()))
	opts.Near.For = time.Hour
	fleet := Fleet(t, 2, opts)
	return fleet[0], fleet[1]
}

func TestRemovalOfElevenThousandKeysEvictsOnlyTheirCopies(t *testing.T) {
	t.Parallel()
	writer, follower := lastingPair(t)
	others := Numbers(11_000)
	ends := []string{others[0], others[len(others)-1]} // They travel in different messages.
	checkKeepsCopy(t, writer, follower, func() {
		for _, key := range ends {
			Set(t, writer, key, "v")
			UntilHolds(t, follower, key, "v")
		}
		require.NoError(t, writer.UnsetMany(t.Context(), others...))
		for _, key := range ends {
			UntilHolds(t, follower, key, "")
		}
	})
}

func TestInvalidationOfTwoThousandTagsEvictsNoOtherCopy(t *testing.T) {
	t.Parallel()
	writer, follower := lastingPair(t)
	keys := Numbers(1000)
	for _, key := range keys {
		Set(t, writer, key, "v", cached.Tags("owner-"+key))
	}
	heard(t, writer, follower)
	allAreNear := func() bool {
		before := follower.Stats().NearHits
		values, err := follower.GetMany(t.Context(), keys)
		require.NoError(t, err)
		require.Len(t, values, len(keys))
		return follower.Stats().NearHits-before == uint64(len(keys))
	}
	for name, invalidator := range map[string]*Cache{"here": follower, "elsewhere": writer} {
		// A subscription that a busy machine holds up rightly ends every copy, hence the tries.
		kept := false
		for tries := 0; tries < 3 && !kept; tries++ {
			Until(t, "every key has a near copy", allAreNear)
			require.NoError(t, invalidator.InvalidateTags(t.Context(), Numbers(2000)...))
			heard(t, writer, follower)
			kept = allAreNear()
		}
		require.True(t, kept, "copies were dropped by other tags, invalidated %s", name)
	}
}
