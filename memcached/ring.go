package memcached

import (
	"cmp"
	"crypto/md5" //nolint:gosec // Ketama is defined on it.
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
)

// ring places keys on servers by ketama, as the Node.js client does.
// The empty ring places every key on server 0.
type ring []point

type point struct {
	hash   uint32
	server int
}

func newRing(addresses []string) ring {
	if len(addresses) == 1 {
		return nil
	}
	// Node's rounding gives 39 digests for some numbers of servers. The
	// conversions keep the compiler from fusing the operations.
	n := float64(len(addresses))
	digests := int(float64(float64(1/n)*40) * n)

	var r ring
	for server, address := range addresses {
		name := strings.TrimSuffix(address, ":11211")
		for i := range digests {
			sum := md5.Sum(fmt.Appendf(nil, "%s-%d", name, i)) //nolint:gosec // See the import.
			for word := range slices.Chunk(sum[:], 4) {
				r = append(r, point{binary.LittleEndian.Uint32(word), server})
			}
		}
	}
	slices.SortStableFunc(r, func(a, b point) int { return cmp.Compare(a.hash, b.hash) })
	return r
}

func (r ring) pick(key string) int {
	if len(r) == 0 {
		return 0
	}
	sum := md5.Sum([]byte(key)) //nolint:gosec // See the import.
	i, _ := slices.BinarySearchFunc(r, binary.LittleEndian.Uint32(sum[:]), func(p point, hash uint32) int {
		return cmp.Compare(p.hash, hash)
	})
	return r[i%len(r)].server
}
