//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	kettle = product{1, "Red kettle", 2500}
	mug    = product{2, "Red mug", 600}
	teapot = product{3, "Blue teapot", 1800}
)

func pathOf(p product) string { return fmt.Sprint("/products/", p.ID) }

func jsonOf(p product) string {
	text, _ := json.Marshal(p)
	return string(text)
}

func listOf(products ...product) string {
	text, _ := json.Marshal(append([]product{}, products...))
	return string(text)
}

func TestACrowdOnTwoProcessesCostsOneQuery(t *testing.T) {
	a, b, _ := startTwo(t)
	a.put(kettle)
	var crowd sync.WaitGroup
	for range 20 {
		for _, p := range []process{a, b} {
			crowd.Go(func() { assert.Equal(t, jsonOf(kettle), p.get(pathOf(kettle))) })
		}
	}
	crowd.Wait()
	assert.Equal(t, 1, queries("products", a, b))
}

func TestAListKeepsItsOrderAndFillsTheCacheForBothProcesses(t *testing.T) {
	a, b, _ := startTwo(t)
	a.put(kettle, mug, teapot)
	assert.Equal(t, listOf(teapot, kettle, mug), a.get("/products?id=3&id=99&id=1&id=2"))
	assert.Equal(t, listOf(mug, teapot), b.get("/products?id=2&id=3&id=99"))
	assert.Equal(t, jsonOf(kettle), b.get(pathOf(kettle)))
	assert.Equal(t, http.StatusNotFound, b.status("/products/99"))
	assert.Equal(t, listOf(), b.get("/products"))
	assert.Zero(t, queries("products", b))
}

func TestAnEditReachesBothProcesses(t *testing.T) {
	a, b, _ := startTwo(t)
	for _, p := range []process{a, b} {
		require.Equal(t, http.StatusNotFound, p.status(pathOf(kettle)))
	}
	for _, version := range []product{kettle, {1, "Red kettle", 1999}} {
		a.put(version)
		assert.Equal(t, jsonOf(version), a.get(pathOf(kettle)))
		b.awaits(pathOf(kettle), jsonOf(version))
	}
}

func TestAnEditDropsTheSearchesThatItChangesAndNoOthers(t *testing.T) {
	a, b, _ := startTwo(t)
	a.put(kettle, mug, teapot)
	// shared waits until b is served what a has stored, which just after an edit takes more than one search.
	shared := func(word string, want ...product) {
		t.Helper()
		a.awaits("/search?word="+word, listOf(want...))
		b.awaits("/search?word="+word, listOf(want...))
		require.Eventually(t, func() bool {
			before := queries("searches", a, b)
			return a.get("/search?word="+word) == b.get("/search?word="+word) && queries("searches", a, b) == before
		}, 10*time.Second, 20*time.Millisecond)
	}
	shared("RED", kettle, mug)
	shared("blue", teapot)
	shared("green")

	greenMug := product{2, "Green mug", 600}
	b.put(greenMug)
	shared("red", kettle)     // Only the producer's tag ties this one to the mug,
	shared("green", greenMug) // and only the caller's tag this one.

	before := queries("searches", a, b)
	assert.Equal(t, listOf(teapot), a.get("/search?word=blue"))
	assert.Equal(t, listOf(teapot), b.get("/search?word=blue"))
	assert.Equal(t, before, queries("searches", a, b))
}

func TestEditsAmongReadsLeaveNoOldRow(t *testing.T) {
	a, b, _ := startTwo(t)
	var readers sync.WaitGroup
	for _, p := range []process{a, b} {
		readers.Go(func() {
			for range 100 {
				assert.Equal(t, http.StatusOK, p.status("/products?id=1"))
				assert.Equal(t, http.StatusOK, p.status("/search?word=kettle"))
			}
		})
	}
	defer readers.Wait()
	for cents := range int64(20) {
		next := product{1, "Red kettle", cents}
		[]process{a, b}[cents%2].put(next)
		for _, p := range []process{a, b} {
			p.awaits(pathOf(next), jsonOf(next))
			p.awaits("/search?word=kettle", listOf(next))
		}
	}
}

func TestWithoutRedisItIsNotReadyButStillServes(t *testing.T) {
	a, b, redis := startTwo(t)
	a.put(kettle)
	b.awaits("/ready", `"ready"`)
	require.Equal(t, jsonOf(kettle), b.get(pathOf(kettle)))

	redis.Kill()
	assert.Equal(t, http.StatusServiceUnavailable, b.status("/ready"))
	cheaper := product{1, "Red kettle", 1999}
	a.put(cheaper)
	assert.Equal(t, jsonOf(cheaper), a.get(pathOf(kettle)))
	b.awaits(pathOf(kettle), jsonOf(cheaper))
	assert.Equal(t, listOf(cheaper), b.get("/search?word=red"))

	redis.Start()
	b.awaits("/ready", `"ready"`)
}

func TestBadRequestsAreRefusedWithTheirCause(t *testing.T) {
	p := start(t, filepath.Join(t.TempDir(), "catalogue.db"), "memory://")
	for _, bad := range []struct{ method, path, body, cause string }{
		{http.MethodGet, "/products/one", "", "not an integer"},
		{http.MethodGet, "/products?id=1&id=", "", "not an integer"},
		{http.MethodGet, "/products?" + strings.Repeat("id=1&", maxIDs+1), "", "up to 1000 ids"},
		{http.MethodGet, "/search", "", "one word"},
		{http.MethodGet, "/search?word=red+mug", "", "one word"},
		{http.MethodPut, "/products/1", "{", "unexpected EOF"},
		{http.MethodPut, "/products/1", `{"name":" "}`, "needs a name"},
		{http.MethodPut, "/products/1", `{"name":"Mug","cents":-1}`, "cents"},
		{http.MethodPut, "/products/1", `{"name":"` + strings.Repeat("x", maxBody), "too large"},
	} {
		status, reply := p.do(bad.method, bad.path, bad.body)
		assert.Equal(t, http.StatusBadRequest, status, bad.cause)
		assert.Contains(t, reply, bad.cause)
	}
	p.put(mug)
	assert.Equal(t, listOf(mug), p.get("/search?word=mug"))
	assert.Equal(t, listOf(), p.get("/search?word=%25"))
}
