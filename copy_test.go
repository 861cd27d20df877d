package cached_test

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

type kitten struct {
	Name   string
	secret string
}

type cloner kitten

func (c *cloner) Clone() *cloner {
	if c.Name == "panics" {
		panic("no")
	}
	return new(*c)
}

func get[V any](t *testing.T, c *cached.Cache[V]) V {
	t.Helper()
	value, found, err := c.Get(t.Context(), "key")
	require.NoError(t, err)
	require.True(t, found)
	return value
}

func TestLiveValuesAreShared(t *testing.T) {
	type plain struct{ Names []string }
	for _, opts := range []cached.Options{{URL: "memory://"}, {Backend: NewSpy(t), Near: near}} {
		c, tom := Open[*plain](t, "kittens", opts), &plain{[]string{"Tom"}}
		require.NoError(t, c.Set(t.Context(), "key", tom))
		assert.Same(t, tom, get(t, c))
	}
}

func TestCopyGivesEveryCallerItsOwn(t *testing.T) {
	everywhere(t, func(t *testing.T, opts cached.Options) {
		opts.Copy = true
		c, tom, release := Open[*kitten](t, "kittens", opts), &kitten{"Tom", "purrs"}, make(chan struct{})
		rename := func() error {
			k, err := c.GetOrElse(t.Context(), "key", func(context.Context) (*kitten, error) { <-release; return tom, nil })
			assert.Equal(t, &kitten{Name: "Tom"}, k)
			k.Name = "Changed"
			return err
		}
		first, second := Go(rename), Go(rename)
		synctest.Wait()
		close(release)
		first.Ends(t, nil)
		second.Ends(t, nil)
		tom.Name = "Tim"
		require.NoError(t, rename())
		require.NoError(t, rename())

		require.NoError(t, c.Set(t.Context(), "key", tom))
		tom.Name = "Changed"
		assert.Equal(t, "Tim", get(t, c).Name)
	})
}

func TestCopyPrefersTheValuesOwnClone(t *testing.T) {
	c, tom := Open[*cloner](t, "kittens", cached.Options{URL: "memory://", Copy: true}), &cloner{"Tom", "purrs"}
	require.NoError(t, c.Set(t.Context(), "key", tom))
	assert.Equal(t, tom, get(t, c))
	assert.NotSame(t, get(t, c), get(t, c))
	require.NoError(t, c.Set(t.Context(), "key", nil))
	assert.Nil(t, get(t, c))
}

func TestValueThatCannotBeCopiedIsAnError(t *testing.T) {
	c := Open[func()](t, "kittens", cached.Options{URL: "memory://", Copy: true})
	require.ErrorContains(t, c.Set(t.Context(), "key", func() {}), "copy")
	_, err := c.GetOrElse(t.Context(), "key", Value(func() {}))
	require.ErrorContains(t, err, "copy")
}

func TestValueThatCannotBeCopiedCostsSetManyThatKeyAlone(t *testing.T) {
	c, tom := Open[*cloner](t, "kittens", cached.Options{URL: "memory://", Copy: true}), &cloner{Name: "Tom"}
	require.ErrorContains(t, c.SetMany(t.Context(), map[string]*cloner{"key": tom, "other": {Name: "panics"}}), "copy")
	assert.Equal(t, tom, get(t, c))
}
