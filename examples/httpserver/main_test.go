package main

import (
	"net/http"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
)

func TestRequestsTogetherShareARun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		handler := newHandler()
		for _, want := range []string{"run 1\n", "run 2\n"} {
			var wg sync.WaitGroup
			for range 20 {
				wg.Go(func() { assert.Equal(t, want, assert.HTTPBody(handler.ServeHTTP, http.MethodGet, "/", nil)) })
			}
			wg.Wait()
		}
	})
}
