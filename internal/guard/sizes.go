package guard

import (
	"hash/maphash"
	"math"
	"sync/atomic"
)

// bulky is the size from which a value travels apart, so that small ones do not wait behind it.
const bulky = 32 << 10

var seed = maphash.MakeSeed()

// sizes remembers which keys last had bulky values. It is a hint, in fixed
// room: a key may push out another. It costs nothing until it sees one.
type sizes struct {
	table atomic.Pointer[sizeTable]
}

// A slot of a sizeTable has the high half of a key's hash, and below it the size.
type sizeTable [4096]atomic.Uint64

func (t *sizeTable) slot(key string) (slot *atomic.Uint64, mark uint64) {
	hash := maphash.String(seed, key)
	return &t[hash%uint64(len(t))], hash &^ math.MaxUint32
}

// of returns the size of key's value if it is known to be bulky, and else 0.
func (s *sizes) of(key string) int {
	if table := s.table.Load(); table != nil {
		slot, mark := table.slot(key)
		if size := slot.Load() ^ mark; size <= math.MaxInt32 {
			return int(size)
		}
	}
	return 0
}

func (s *sizes) note(key string, size int) {
	if size >= bulky {
		if s.table.Load() == nil {
			s.table.CompareAndSwap(nil, new(sizeTable))
		}
		slot, mark := s.table.Load().slot(key)
		slot.Store(mark | min(uint64(size), math.MaxInt32))
	} else if s.of(key) != 0 {
		slot, _ := s.table.Load().slot(key)
		slot.Store(0)
	}
}
