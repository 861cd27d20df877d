package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/cachetest"
)

const (
	keyCount = 16_384
	poolSize = 64

	freshFor = time.Hour
	expire   = 2 * time.Hour
	timeout  = time.Second
)

// Kitten is about 230 bytes of JSON.
type Kitten struct {
	ID      int      `json:"id"`
	Name    string   `json:"name"`
	Breed   string   `json:"breed"`
	Owner   string   `json:"owner"`
	Weight  float64  `json:"weight"`
	Indoors bool     `json:"indoors"`
	Toys    []string `json:"toys"`
	Born    int64    `json:"born"`
	Note    string   `json:"note"`
}

func kitten(i int) Kitten {
	return Kitten{
		i, "Whiskers the Second", "Norwegian Forest", "household-4711", 3.75, true,
		[]string{"yarn", "mouse", "laser"}, 1_700_000_000, "Sleeps on the keyboard for the best part of a day",
	}
}

var (
	errMiss  = errors.New("a call missed")
	errWrong = errors.New("a call got the wrong value")

	keys = func() (keys [keyCount]string) {
		for i := range keys {
			keys[i] = fmt.Sprint("kitten-", i)
		}
		return keys
	}()

	zipf    = draw(rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, keyCount-1).Uint64)
	uniform = draw(rand.New(rand.NewPCG(3, 4)).Uint64)
)

func draw(next func() uint64) []int {
	indexes := make([]int, 1<<16)
	for i := range indexes {
		indexes[i] = int(next() % keyCount)
	}
	return indexes
}

// zipfOver returns the names of n keys, and so many draws of their indexes.
func zipfOver(n int, skew float64, count int) (names []string, draws []int) {
	names, draws = make([]string, n), make([]int, count)
	for i := range names {
		names[i] = fmt.Sprint("kitten-", i)
	}
	next := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), skew, 1, uint64(n-1))
	for i := range draws {
		draws[i] = int(next.Uint64())
	}
	return names, draws
}

// check makes sure that each contender does the whole job.
func check(i, id int, err error) error {
	if err == nil && id != i {
		return errWrong
	}
	return err
}

func miss(context.Context) (Kitten, error) { return Kitten{}, errMiss }

// filled returns a cache of ours that holds every key.
func filled(tb testing.TB, opts cached.Options) *cached.Cache[Kitten] {
	opts.FreshFor, opts.Expire, opts.Timeout = freshFor, expire, timeout
	c := cachetest.Open[Kitten](tb, "kittens", opts)
	for i, key := range keys {
		require.NoError(tb, c.Set(tb.Context(), key, kitten(i)))
	}
	return c
}

func ours(name string, c *cached.Cache[Kitten]) contender {
	return contender{name, func(ctx context.Context, i int) error {
		k, err := c.GetOrElse(ctx, keys[i], miss)
		return check(i, k.ID, err)
	}}
}

func TestKittenIsAbout230Bytes(t *testing.T) {
	data, err := json.Marshal(kitten(keyCount))
	require.NoError(t, err)
	assert.InDelta(t, 230, len(data), 10)
}
