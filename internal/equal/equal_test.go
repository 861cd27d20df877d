package equal_test

import (
	"math"
	"math/big"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cached/cached/internal/equal"
)

type node struct {
	at   time.Time
	next *node
}

func ring(at time.Time) *node {
	n := &node{at: at}
	n.next = n
	return n
}

type lazy struct {
	Name  string
	mu    sync.Mutex
	index map[string]int
}

type anyStamp struct {
	Name  string
	Stamp int
}

func (a *anyStamp) Equal(b *anyStamp) bool { return a.Name == b.Name }

type dated struct {
	time.Time
	Name string
}

func TestContent(t *testing.T) {
	now := time.Now()
	locked := &lazy{Name: "a", index: map[string]int{"a": 0}}
	locked.mu.Lock()
	sent := wrapperspb.String("a")
	proto.Size(sent)
	for name, c := range map[string]struct{ a, same, other any }{
		"what a lock guards":      {&lazy{Name: "a"}, locked, &lazy{Name: "b"}},
		"cycles and hidden times": {ring(now), ring(now.UTC()), ring(now.Add(1))},
		"an embedded Equal":       {dated{now, "a"}, dated{now.UTC(), "a"}, dated{now, "b"}},
		"times as keys": {
			map[time.Time]int{now: 1}, map[time.Time]int{now.UTC(): 1}, map[time.Time]int{now.UTC(): 2},
		},
		"NaN":               {[]float64{math.NaN()}, []float64{math.NaN()}, []float64{0}},
		"nil and empty":     {[]byte(nil), []byte{}, []byte{0}},
		"Equal on pointers": {anyStamp{"a", 1}, anyStamp{"a", 2}, anyStamp{"b", 1}},
		"types":             {1, 1, 1.0},
		"nil pointers":      {(*time.Time)(nil), (*time.Time)(nil), &now},
		"arrays":            {[2]byte{1}, [2]byte{1}, [2]byte{2}},
		"big numbers":       {new(big.Int), new(big.Int).Sub(big.NewInt(1), big.NewInt(1)), big.NewInt(1)},
		"protobuf":          {wrapperspb.String("a"), sent, wrapperspb.String("b")},
	} {
		assert.True(t, equal.Content(&c.a, &c.same), name)
		assert.False(t, equal.Content(&c.a, &c.other), name)
	}
}
