package routers_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/gorilla/mux"
	"github.com/labstack/echo/v4"
	echomiddleware "github.com/labstack/echo/v4/middleware"
	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/cachedhttp"
)

type routes = map[string]http.Handler

// routers each serve routes behind merge.
var routers = map[string]func(merge middleware, routes routes) http.Handler{
	"net/http": func(merge middleware, routes routes) http.Handler {
		router := http.NewServeMux()
		for path, h := range routes {
			router.Handle(path, h)
		}
		return merge(router)
	},
	"chi": func(merge middleware, routes routes) http.Handler {
		router := chi.NewRouter()
		router.Use(merge)
		for path, h := range routes {
			router.Handle(path, h)
		}
		return router
	},
	"chi, on each route": func(merge middleware, routes routes) http.Handler {
		router := chi.NewRouter()
		for path, h := range routes {
			router.With(passing, merge, passing).Handle(path, h)
		}
		return router
	},
	"gorilla": func(merge middleware, routes routes) http.Handler {
		router := mux.NewRouter()
		router.Use(merge)
		return muxRoutes(router, routes)
	},
	"gorilla, among others": func(merge middleware, routes routes) http.Handler {
		router := mux.NewRouter()
		router.Use(passing, merge, passing)
		return muxRoutes(router, routes)
	},
	"gorilla, with its own matchers": func(merge middleware, routes routes) http.Handler {
		router := mux.NewRouter()
		router.Use(merge, passing)
		sub := router.Host("site.test").Schemes("http").Methods(http.MethodGet, http.MethodPut).Subrouter()
		for path, h := range routes {
			sub.Handle(path, h).Headers("User-Agent", "").HeadersRegexp("User-Agent", ".")
		}
		return router
	},
	"gorilla, last, with a MatcherFunc": func(merge middleware, routes routes) http.Handler {
		router := mux.NewRouter()
		router.Use(passing, merge)
		muxRoutes(router.MatcherFunc(func(*http.Request, *mux.RouteMatch) bool { return true }).Subrouter(), routes)
		return router
	},
	"gorilla, on a subrouter too": func(merge middleware, routes routes) http.Handler {
		router := mux.NewRouter()
		sub := router.NewRoute().Subrouter()
		router.Use(merge, passing)
		sub.Use(merge, passing)
		muxRoutes(sub, routes)
		return router
	},
	"echo": func(merge middleware, routes routes) http.Handler {
		router := echo.New()
		router.Use(echo.WrapMiddleware(merge))
		return echoRoutes(router, routes)
	},
	"echo, among its own": func(merge middleware, routes routes) http.Handler {
		router := echo.New()
		router.Pre(echomiddleware.RemoveTrailingSlash())
		router.Use(echomiddleware.Recover(), echomiddleware.RequestID(), echo.WrapMiddleware(merge), echomiddleware.Gzip())
		return echoRoutes(router, routes)
	},
	"echo, after the service's": func(merge middleware, routes routes) http.Handler {
		router := echo.New()
		router.Use(echo.WrapMiddleware(passing), echo.WrapMiddleware(merge))
		return echoRoutes(router, routes)
	},
	"echo, on each route": func(merge middleware, routes routes) http.Handler {
		router := echo.New()
		router.Use(echo.WrapMiddleware(passing))
		return echoRoutes(router, routes, echo.WrapMiddleware(merge))
	},
	"gin, from outside": func(merge middleware, routes routes) http.Handler { return merge(ginRoutes(gin.New(), routes)) },
	"gin": func(merge middleware, routes routes) http.Handler {
		router := gin.New()
		router.Use(adapt(merge))
		return ginRoutes(router, routes)
	},
	"gin, among others": func(merge middleware, routes routes) http.Handler {
		router := gin.New()
		router.Use(gin.Recovery(), adaptWrite(merge), func(c *gin.Context) { c.Next() })
		return ginRoutes(router, routes)
	},
}

func muxRoutes(router *mux.Router, routes routes) http.Handler {
	for path, h := range routes {
		router.Handle(path, h)
	}
	return router
}

func echoRoutes(router *echo.Echo, routes routes, m ...echo.MiddlewareFunc) http.Handler {
	for path, h := range routes {
		router.Any(path, echo.WrapHandler(h), m...)
	}
	return router
}

func ginRoutes(router *gin.Engine, routes routes) http.Handler {
	for path, h := range routes {
		router.Any(path, gin.WrapH(h))
	}
	return router
}

func TestSixRequestsCostOneRun(t *testing.T) {
	for name, router := range routers {
		run(t, name, func(t *testing.T) {
			sixCostOneRun(t, func(routes routes) http.Handler { return router(cachedhttp.OnDemand(cachedhttp.Options{}), routes) })
		})
	}
}

func sixCostOneRun(t *testing.T, router func(routes) http.Handler) {
	var runs counter
	s, start := serve(t, router(routes{"/page": runs.page("kittens")})), time.Now()
	assert.Equal(t, slices.Repeat([]string{"kittens"}, 6), bodies(s.six()))
	assert.EqualValues(t, 1, runs.Load())
	assert.Equal(t, time.Second, time.Since(start))
}

// fromTwoAgents checks that h, which picks a page by a header that is not in the key, mixes none up.
func fromTwoAgents(t *testing.T, h http.Handler) {
	s := serve(t, h)
	from := func(agent string) *http.Request { return s.get("User-Agent", agent) }
	assert.Equal(t, []string{"a", "b", "a", "b"}, bodies(s.together(from("a"), from("b"), from("a"), from("b"))))
}

func TestTwoRoutersOfOneMiddlewareNeverMix(t *testing.T) {
	for name, router := range routers {
		run(t, name, func(t *testing.T) {
			var runs counter
			merge, sites := cachedhttp.OnDemand(cachedhttp.Options{}), routes{}
			for _, name := range []string{"a", "b"} {
				sites[name] = router(merge, routes{"/page": runs.page(name)})
			}
			fromTwoAgents(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { sites[r.UserAgent()].ServeHTTP(w, r) }))
			assert.EqualValues(t, 2, runs.Load())

			a, b, first := serve(t, sites["a"]), serve(t, sites["b"]), make(chan reply)
			go func() { first <- a.do(a.get()) }()
			synctest.Wait()
			assert.Equal(t, "b", b.do(b.get()).body)
			assert.Equal(t, "a", (<-first).body)
		})
	}
}

func TestHandlersPickedWithinOneRouterNeverMix(t *testing.T) {
	for name, stack := range map[string]func(merge middleware, pages routes) http.Handler{
		"gorilla, by route": func(merge middleware, pages routes) http.Handler {
			router := mux.NewRouter()
			router.Use(merge, passing)
			for agent, page := range pages {
				router.Handle("/page", page).Headers("User-Agent", agent)
			}
			return router
		},
		"gorilla, by a matcher": func(merge middleware, pages routes) http.Handler {
			router := mux.NewRouter()
			router.Use(merge)
			router.MatcherFunc(func(r *http.Request, match *mux.RouteMatch) bool { match.Handler = pages[r.UserAgent()]; return true })
			return router
		},
		"gorilla, by a handler": func(merge middleware, pages routes) http.Handler {
			router := mux.NewRouter()
			router.HandleFunc("/page", func(w http.ResponseWriter, r *http.Request) { merge(pages[r.UserAgent()]).ServeHTTP(w, r) })
			return router
		},
		"echo, by middleware": func(merge middleware, pages routes) http.Handler {
			router, wrapped := echo.New(), map[string]echo.HandlerFunc{}
			for agent, page := range pages {
				wrapped[agent] = echomiddleware.Recover()(echo.WrapMiddleware(merge)(echo.WrapHandler(page)))
			}
			router.Use(func(echo.HandlerFunc) echo.HandlerFunc {
				return func(c echo.Context) error { return wrapped[c.Request().UserAgent()](c) }
			})
			return router
		},
		"echo, by a rewrite": func(merge middleware, pages routes) http.Handler {
			router := echo.New()
			router.Pre(func(next echo.HandlerFunc) echo.HandlerFunc {
				return func(c echo.Context) error { c.Request().URL.Path = "/" + c.Request().UserAgent(); return next(c) }
			})
			router.Use(echo.WrapMiddleware(merge))
			return echoRoutes(router, routes{"/a": pages["a"], "/b": pages["b"]})
		},
		"gin, by a handler": func(merge middleware, pages routes) http.Handler {
			router := gin.New()
			router.GET("/page", func(c *gin.Context) { merge(pages[c.Request.UserAgent()]).ServeHTTP(c.Writer, c.Request) })
			return router
		},
	} {
		run(t, name, func(t *testing.T) {
			var runs counter
			pages := routes{}
			for _, name := range []string{"a", "b"} {
				pages[name] = runs.page(name)
			}
			fromTwoAgents(t, stack(cachedhttp.OnDemand(cachedhttp.Options{}), pages))
			assert.EqualValues(t, 2, runs.Load())
		})
	}
}

func TestRoutesStayApartUnderAKeyThatLeavesOutThePath(t *testing.T) {
	for _, name := range []string{"chi, on each route", "gorilla", "gorilla, among others", "echo", "echo, among its own", "gin"} {
		run(t, name, func(t *testing.T) {
			var runs counter
			merge := cachedhttp.OnDemand(cachedhttp.Options{Key: func(r *http.Request) (string, bool) { return r.URL.RawQuery, true }})
			s := serve(t, routers[name](merge, routes{"/a": runs.page("a"), "/b": runs.page("b")}))
			assert.Equal(t, []string{"a", "b"}, bodies(s.together(s.request(http.MethodGet, "/a"), s.request(http.MethodGet, "/b"))))
		})
	}
}

func TestAGetAfterAPutGetsTheNewBody(t *testing.T) {
	for name, router := range routers {
		run(t, name, func(t *testing.T) {
			var runs counter
			var version atomic.Int64
			s := serve(t, router(cachedhttp.OnDemand(cachedhttp.Options{}), routes{"/page": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodPut {
					version.Add(1)
					return
				}
				runs.page(fmt.Sprint(version.Load())).ServeHTTP(w, r)
			})}))
			assert.Equal(t, []string{"0", "", "1", "1"}, bodies(s.together(s.get(), s.request(http.MethodPut, "/page"), s.get(), s.get())))
			assert.EqualValues(t, 2, runs.Load())
		})
	}
}

func TestGinClientsGetTheWholeResponseWhateverTheAdapter(t *testing.T) {
	for adapterName, adapter := range map[string]func(middleware) gin.HandlerFunc{"all": adapt, "nothing": adaptPast, "Write": adaptWrite} {
		for name, row := range map[string]struct {
			status int
			body   string
			serve  gin.HandlerFunc
		}{
			"JSON":   {http.StatusOK, `"kittens"`, func(c *gin.Context) { c.JSON(http.StatusOK, "kittens") }},
			"error":  {http.StatusNotFound, `"no"`, func(c *gin.Context) { c.JSON(http.StatusNotFound, "no") }},
			"status": {http.StatusNoContent, "", func(c *gin.Context) { c.Status(http.StatusNoContent) }},
			"event":  {http.StatusAccepted, "data:a\n\n", func(c *gin.Context) { c.Status(http.StatusAccepted); c.SSEvent("", "a") }},
			"two ways": {http.StatusOK, "ab", func(c *gin.Context) {
				_, _ = c.Writer.WriteString("a")
				_, _ = c.Writer.Write([]byte("b"))
			}},
		} {
			run(t, adapterName+"/"+name, func(t *testing.T) {
				var runs counter
				router := gin.New()
				router.GET("/page", adapter(cachedhttp.OnDemand(cachedhttp.Options{})), func(*gin.Context) { runs.work() }, row.serve)
				for _, reply := range serve(t, router).six() {
					assert.Equal(t, row.status, reply.status)
					assert.Equal(t, row.body, reply.body)
				}
				if adapterName == "all" {
					assert.EqualValues(t, 1, runs.Load())
				}
			})
		}
	}
}

func TestAPageForNoRouteHasItsOwnStatusInGin(t *testing.T) {
	for name, adapter := range map[string]func(middleware) gin.HandlerFunc{"all": adapt, "nothing": adaptPast, "Write": adaptWrite} {
		run(t, name, func(t *testing.T) {
			var runs counter
			router := gin.New()
			router.Use(adapter(cachedhttp.OnDemand(cachedhttp.Options{})))
			router.NoRoute(func(c *gin.Context) { runs.work(); c.JSON(http.StatusOK, "kittens") })
			for _, reply := range serve(t, router).six() {
				assert.Equal(t, http.StatusOK, reply.status)
				assert.Equal(t, `"kittens"`, reply.body)
			}
			if name == "all" {
				assert.EqualValues(t, 1, runs.Load())
			}
		})
	}
}

func TestWhatGinWritesAfterwardsReachesEveryClient(t *testing.T) {
	for name, row := range map[string]struct {
		method string
		serve  gin.HandlerFunc
		status int
		body   string
	}{
		"no route":       {"", nil, http.StatusNotFound, "404 page not found"},
		"another method": {http.MethodPut, func(*gin.Context) {}, http.StatusMethodNotAllowed, "405 method not allowed"},
		"error":          {http.MethodGet, func(c *gin.Context) { _ = c.Error(assert.AnError) }, http.StatusBadGateway, "sorry"},
		"abort":          {http.MethodGet, func(c *gin.Context) { _ = c.AbortWithError(http.StatusGone, assert.AnError) }, http.StatusGone, "sorry"},
	} {
		run(t, name, func(t *testing.T) {
			var runs counter
			router := gin.New()
			router.HandleMethodNotAllowed = true
			router.Use(func(c *gin.Context) {
				if c.Next(); len(c.Errors) > 0 {
					c.String(http.StatusBadGateway, "sorry")
				}
			}, adapt(cachedhttp.OnDemand(cachedhttp.Options{})), func(*gin.Context) { runs.work() })
			if row.serve != nil {
				router.Handle(row.method, "/page", row.serve)
			}
			for _, reply := range serve(t, router).six() {
				assert.Equal(t, row.status, reply.status)
				assert.Equal(t, row.body, reply.body)
			}
		})
	}
}

func TestAnErrorThatEchoWritesAfterwardsReachesEveryClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var runs counter
		router := echo.New()
		router.HTTPErrorHandler = func(err error, c echo.Context) {
			assert.NoError(t, c.Request().Context().Err())
			router.DefaultHTTPErrorHandler(err, c)
		}
		router.Use(echo.WrapMiddleware(cachedhttp.OnDemand(cachedhttp.Options{})))
		router.GET("/page", func(c echo.Context) error {
			runs.work()
			c.Response().Header().Set("Retry-After", "1")
			return echo.ErrBadGateway
		})
		for _, reply := range serve(t, router).six() {
			assert.Equal(t, http.StatusBadGateway, reply.status)
			assert.JSONEq(t, `{"message": "Bad Gateway"}`, reply.body)
		}
	})
}

func TestAThousandBrowsersCostOneRunForEachLanguage(t *testing.T) {
	languages := []string{"en-US,en;q=0.9", "de-DE,de;q=0.8", "ja"}
	for _, name := range []string{"chi", "gorilla", "echo", "gin"} {
		run(t, name, func(t *testing.T) {
			var runs counter
			merge := cachedhttp.OnDemand(cachedhttp.Options{IgnoreCookies: []string{"_ga*"}})
			s := serve(t, routers[name](merge, routes{"/page": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				assert.Empty(t, r.Cookies())
				runs.page(r.Header.Get("Accept-Language")).ServeHTTP(w, r)
			})}))
			var requests []*http.Request
			var want []string
			for i := range 1000 {
				address, language := fmt.Sprintf("2001:db8::%x", i), languages[i%len(languages)]
				want = append(want, language)
				requests = append(requests, s.get(
					"Accept", "text/html,*/*;q=0.8", "Accept-Language", language, "Sec-Fetch-Mode", "navigate", "Priority", fmt.Sprint("u=", i%2),
					"User-Agent", fmt.Sprintf("Mozilla/5.0 Chrome/%d.0.%d", 100+i%40, i), "Sec-CH-UA", fmt.Sprintf(`"Chromium";v="%d"`, 100+i%40),
					"Sec-CH-UA-Mobile", fmt.Sprint("?", i%2), "Referer", fmt.Sprint("https://search.test/?q=", i),
					"Cookie", fmt.Sprintf("_ga=GA1.1.%d; _ga_X7=GS1.%d", i, i),
					"Traceparent", fmt.Sprintf("00-%032x-%016x-01", i+1, i+1), "X-Request-Id", fmt.Sprint(i),
					"X-Forwarded-For", address, "X-Real-IP", address, "X-Forwarded-Proto", "https", "Forwarded", fmt.Sprintf(`for="[%s]";proto=https`, address),
				))
			}
			assert.Equal(t, want, bodies(s.together(requests...)))
			assert.EqualValues(t, len(languages), runs.Load())
		})
	}
}
