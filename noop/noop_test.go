package noop_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/backend/backendtest"
	"github.com/cached/cached/noop"
)

func TestConformance(t *testing.T) {
	backendtest.Run(t, func(*testing.T) backend.Backend { return noop.New() })
}

func TestURLTakesNothing(t *testing.T) {
	_, err := backend.Open("noop://?size=1")
	require.ErrorContains(t, err, `unknown parameter "size"`)
	_, err = backend.Open("noop://host")
	require.ErrorContains(t, err, "takes no host")
}
