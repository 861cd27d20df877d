package sizeof

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"reflect"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/testkit"
)

type kitten struct {
	name   string
	born   time.Time
	photo  []byte
	traits map[string]any
	mother *kitten
}

func newKitten(i int) *kitten {
	return &kitten{
		name: fmt.Sprint("kitten number ", i), born: time.Now(), photo: make([]byte, 300),
		traits: map[string]any{fmt.Sprint("toy", i): []string{fmt.Sprint("ball of wool ", i)}},
	}
}

func filled[V any](n int, value func(int) V) map[int]V {
	m := map[int]V{}
	for i := range n {
		m[i] = value(i)
	}
	return m
}

func TestEstimateIsCloseToTheHeap(t *testing.T) {
	for name, build := range map[string]func(int) any{
		"string":          func(int) any { return strings.Repeat("x", 5000) },
		"spare capacity":  func(int) any { return make([]int32, 1, 2000) },
		"private fields":  func(i int) any { k := newKitten(i); k.mother = newKitten(-i); return *k },
		"pointers":        func(int) any { return filled(20, newKitten) },
		"map of numbers":  func(int) any { return filled(500, func(i int) int { return i }) },
		"map of big ones": func(int) any { return filled(20, func(int) (big [512]byte) { return big }) },
		"array":           func(i int) any { return &[2]*kitten{newKitten(i), newKitten(-i)} },
		"decoded JSON": func(int) (v any) {
			const text = `[{"name":"Tom, a tabby","age":3.5,"toys":["ball","mouse"]},{"a":{"b":null}}]`
			require.NoError(t, json.Unmarshal([]byte(text), &v))
			return v
		},
	} {
		values, estimate := make([]any, 1000), 0
		before := testkit.HeapInUse()
		for i := range values {
			values[i] = build(i)
			estimate += Value(values[i])
		}
		held := testkit.HeapInUse() - before
		runtime.KeepAlive(values)
		t.Logf("%s: %.2f of the heap's bytes", name, float64(estimate)/float64(held))
		assert.InEpsilon(t, held, estimate, 0.25, name)
	}
}

func TestNilsHoldNothing(t *testing.T) {
	for _, v := range []any{nil, (*kitten)(nil), map[string]int(nil), (func())(nil), (chan int)(nil)} {
		assert.Zero(t, Value(v), "%T", v)
	}
	assert.Equal(t, aligned(size(reflect.TypeFor[kitten]())), Value(kitten{}))
}

func TestWhatIsReachedTwiceCountsOnce(t *testing.T) {
	const large = 1 << 20
	buffer := make([]byte, large)
	var lines [][]byte
	for i := range 100 {
		lines = append(lines, buffer[i*10:i*10+10])
	}
	var tree any = buffer
	for range 100 {
		tree = [2]any{tree, tree}
	}
	for name, v := range map[string]any{
		"pointer":    slices.Repeat([]*kitten{{photo: buffer}}, 100),
		"string":     slices.Repeat([]string{string(buffer)}, 100),
		"map":        slices.Repeat([]map[int]string{{1: string(buffer)}}, 100),
		"subslices":  lines,
		"interfaces": tree,
	} {
		assert.InEpsilon(t, large, Value(v), 0.01, name)
	}
}

func TestCyclesEnd(t *testing.T) {
	pointer := &kitten{}
	pointer.mother = pointer
	assert.Equal(t, Value(&kitten{}), Value(pointer))
	slice := make([]any, 1)
	slice[0] = slice
	assert.Equal(t, Value([]any{[]any{}}), Value(slice))
	m := map[int]any{}
	m[0] = m
	assert.Equal(t, Value(map[int]any{0: nil}), Value(m))
	var boxed any
	boxed = &boxed
	assert.Equal(t, Value(new(any)), Value(boxed))
}

func TestLongListNeedsNoDeepStack(t *testing.T) {
	defer debug.SetMaxStack(debug.SetMaxStack(1 << 20))
	const length = 100_000
	var list *kitten
	for range length {
		list = &kitten{mother: list}
	}
	assert.Equal(t, length*Value(&kitten{}), Value(list))
}

func TestWhatTheProcessSharesIsLeftOut(t *testing.T) {
	type record struct {
		at      time.Time
		of      reflect.Type
		address netip.Addr
	}
	zone := time.FixedZone("far away", 3600)
	assert.Equal(t, Value(record{}),
		Value(record{time.Now().In(zone), reflect.TypeFor[kitten](), netip.MustParseAddr("fe80::1%zone")}))
	assert.Zero(t, Value(zone))
}

type pool struct {
	mu    sync.Mutex
	conns map[int]string
}

func TestStructWithAMutexIsReadOnlyIfItIsTheValue(t *testing.T) {
	type row struct{ from *pool }
	busy := &pool{conns: map[int]string{0: strings.Repeat("x", 5000)}}
	assert.Greater(t, Value(busy), 5000)

	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		busy.mu.Lock()
		defer busy.mu.Unlock()
		busy.conns[1] = "new"
	})
	assert.Equal(t, Value(row{new(pool)}), Value(row{busy}))
}

func TestOrderOfAMapDoesNotChangeTheAnswer(t *testing.T) {
	buffer, mother := make([]byte, 1001), newKitten(0)
	litter := filled(200, func(i int) *kitten { return &kitten{photo: buffer[i:], mother: mother} })
	first := Value(litter)
	for range 20 {
		require.Equal(t, first, Value(litter))
	}
}

func BenchmarkValue(b *testing.B) {
	for name, v := range map[string]any{"string": "Tom", "bytes": make([]byte, 1<<20), "struct": newKitten(1)} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				Value(v)
			}
		})
	}
}
