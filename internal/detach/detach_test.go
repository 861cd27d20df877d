package detach

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDoLeavesACallThatIgnoresItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := func() (int, error) {
			time.Sleep(time.Minute)
			return 1, nil
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := Do(ctx, slow)
		require.ErrorIs(t, err, context.DeadlineExceeded)

		ctx, cancel = context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		got, err := Do(Unwatched(ctx), slow)
		require.NoError(t, err)
		assert.Equal(t, 1, got)
	})
}

func TestGraftHasOneContextsValuesAndTheOthersEnd(t *testing.T) {
	type key struct{}
	caller, leave := context.WithCancel(context.WithValue(t.Context(), key{}, 1))
	life, end := context.WithCancelCause(t.Context())
	ctx, cancel := context.WithCancel(Graft(life, caller))
	defer cancel()
	leave()
	require.NoError(t, ctx.Err())
	assert.Equal(t, 1, ctx.Value(key{}))
	end(assert.AnError)
	assert.Equal(t, assert.AnError, context.Cause(ctx))
}
