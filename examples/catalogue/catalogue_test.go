//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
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
	plant(t, a.file, kettle)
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
	plant(t, a.file, kettle, mug, teapot)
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

func TestAPageFollowsItsProductsAndANewOne(t *testing.T) {
	a, b, _ := startTwo(t)
	plant(t, a.file, kettle)
	for _, p := range []process{a, b} {
		require.Equal(t, `{"lines":["Red kettle: 25.00"]}`, p.get("/page?id=1&id=2"))
	}
	require.Equal(t, 1, queries("pages", a, b))
	a.put(mug)
	b.awaits("/page?id=1&id=2", `{"lines":["Red kettle: 25.00","Red mug: 6.00"]}`)
	b.put(product{1, "Red kettle", 1999})
	a.awaits("/page?id=1&id=2", `{"lines":["Red kettle: 19.99","Red mug: 6.00"]}`)
}

func TestAnEditPurgesEachPageThatShowedTheProductAndNoOther(t *testing.T) {
	a, b, _ := startTwo(t)
	plant(t, a.file, kettle, mug, teapot)
	for _, p := range []process{a, b} {
		require.Equal(t, `{"lines":["Red kettle: 25.00"]}`, p.get("/page?id=1"))
		require.Equal(t, `{"lines":["Red mug: 6.00","Red kettle: 25.00"]}`, p.get("/page?id=2&id=1"))
		require.Equal(t, `{"lines":["Blue teapot: 18.00"]}`, p.get("/page?id=3"))
	}
	require.Equal(t, 3, queries("pages", a, b))

	a.put(product{1, "Red kettle", 1999})
	assert.Equal(t, `{"lines":["Red kettle: 19.99"]}`, a.get("/page?id=1"))
	b.awaits("/page?id=2&id=1", `{"lines":["Red mug: 6.00","Red kettle: 19.99"]}`)

	before := queries("pages", a, b)
	for _, p := range []process{a, b} {
		assert.Equal(t, `{"lines":["Blue teapot: 18.00"]}`, p.get("/page?id=3"))
	}
	assert.Equal(t, before, queries("pages", a, b))
}

func TestAnOldRowFromALaggingReplicaLastsOnlyForTheLag(t *testing.T) {
	replica := filepath.Join(t.TempDir(), "replica.db")
	a, b, _ := startTwo(t, "-replica", replica, "-replica-lag", "2s")
	plant(t, a.file, kettle)
	plant(t, replica, kettle)
	cheaper := product{1, "Red kettle", 1999}
	a.put(cheaper, mug)
	time.Sleep(200 * time.Millisecond) // Until then nothing with these tags is stored, in case hosts' clocks differ.

	reads := []struct{ path, lagging, right string }{
		{pathOf(kettle), jsonOf(kettle), jsonOf(cheaper)},
		{pathOf(mug), "no such product", jsonOf(mug)},
		{"/search?word=red", listOf(kettle), listOf(cheaper, mug)},
		{"/page?id=1", `{"lines":["Red kettle: 25.00"]}`, `{"lines":["Red kettle: 19.99"]}`},
	}
	for _, read := range reads {
		require.Equal(t, read.lagging, b.get(read.path))
		require.Equal(t, read.lagging, a.get(read.path))
	}
	assert.Zero(t, queries("products", a)+queries("searches", a)+queries("pages", a), "loads are still shared")

	plant(t, replica, cheaper, mug)
	for _, read := range reads {
		a.awaits(read.path, read.right)
		b.awaits(read.path, read.right)
	}
}

func TestDiscountsStartFromTheTransactionsRow(t *testing.T) {
	a, b, _ := startTwo(t)
	plant(t, a.file, kettle)
	require.Equal(t, jsonOf(kettle), a.get(pathOf(kettle)))
	var clerks sync.WaitGroup
	for _, p := range []process{a, b, a, b, a} {
		clerks.Go(func() {
			status, reply := p.do(http.MethodPost, "/products/1/discount?cents=100", "")
			assert.Equal(t, http.StatusOK, status, reply)
		})
	}
	clerks.Wait()
	a.awaits(pathOf(kettle), jsonOf(product{1, "Red kettle", 2000}))
	status, _ := a.do(http.MethodPost, "/products/99/discount?cents=100", "")
	assert.Equal(t, http.StatusNotFound, status)
}

func TestAnAuditFindsARowThatChangedBehindTheCache(t *testing.T) {
	p := start(t, filepath.Join(t.TempDir(), "catalogue.db"), "memory://", "-audit", "1")
	plant(t, p.file, kettle)
	require.Equal(t, jsonOf(kettle), p.get(pathOf(kettle)))
	cheaper := product{1, "Red kettle", 1999}
	plant(t, p.file, cheaper)
	p.awaits(pathOf(kettle), jsonOf(cheaper))
	assert.EqualValues(t, 1, p.stats("products").Mismatches)
}

func TestTheFlagTurnsTheCachesOffAndOnAndNoEditIsLost(t *testing.T) {
	flag := filepath.Join(t.TempDir(), "mode")
	set := func(mode string) { require.NoError(t, os.WriteFile(flag, []byte(mode+"\n"), 0o600)) }
	set("on")
	p := start(t, filepath.Join(t.TempDir(), "catalogue.db"), "memory://", "-mode-file", flag)
	plant(t, p.file, kettle, mug)
	require.Equal(t, listOf(kettle, mug), p.get("/products?id=1&id=2"))
	cheapKettle, cheapMug := product{1, "Red kettle", 1999}, product{2, "Red mug", 499}
	plant(t, p.file, cheapKettle)

	set("off")
	p.awaits(pathOf(kettle), jsonOf(cheapKettle))
	p.put(cheapMug)
	set("on")
	p.awaits("/products?id=1&id=2", listOf(kettle, cheapMug)) // The cache was told of the mug alone.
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
		{http.MethodGet, "/page?id=one", "", "not an integer"},
		{http.MethodPost, "/products/1/discount?cents=-1", "", "cents of 0 or more"},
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
