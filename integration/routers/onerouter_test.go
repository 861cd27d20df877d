package routers_test

import (
	"fmt"
	"maps"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/gorilla/mux"
	"github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"
	echo5middleware "github.com/labstack/echo/v5/middleware"
	"github.com/stretchr/testify/assert"

	"github.com/cached/cached/cachedhttp"
)

func oneRouter() middleware { return cachedhttp.OnDemand(cachedhttp.Options{OneRouter: true}) }

// unrecognised are the routers that merge only with OneRouter.
var unrecognised = map[string]func(merge middleware, routes routes) http.Handler{
	"echo v5": func(merge middleware, routes routes) http.Handler {
		router := echo5.New()
		router.Use(echo5.WrapMiddleware(merge))
		return echo5Routes(router, routes)
	},
	"echo v5, among others and twice": func(merge middleware, routes routes) http.Handler {
		router := echo5.New()
		router.Use(echo5middleware.Recover(), echo5middleware.Gzip(), echo5.WrapMiddleware(merge), echo5.WrapMiddleware(passing))
		return echo5Routes(router, routes, echo5.WrapMiddleware(merge))
	},
	"echo, between the service's": func(merge middleware, routes routes) http.Handler {
		router := echo.New()
		router.Use(echo.WrapMiddleware(passing), echo.WrapMiddleware(merge), echo.WrapMiddleware(passing))
		return echoRoutes(router, routes)
	},
	"gorilla, with a MatcherFunc": func(merge middleware, routes routes) http.Handler {
		router := mux.NewRouter()
		router.Use(merge, passing)
		muxRoutes(router.MatcherFunc(func(*http.Request, *mux.RouteMatch) bool { return true }).Subrouter(), routes)
		return router
	},
	"gorilla, from the service's": func(merge middleware, routes routes) http.Handler {
		router := mux.NewRouter()
		router.Use(func(next http.Handler) http.Handler { return merge(next) }, passing)
		return muxRoutes(router, routes)
	},
	"gin, routed again": func(merge middleware, routes routes) http.Handler {
		router := gin.New()
		for path, h := range routes {
			router.Any("/v2"+path, adapt(merge), gin.WrapH(h))
			router.Any(path, func(c *gin.Context) {
				c.Request.URL.Path = "/v2" + path
				router.HandleContext(c)
			})
		}
		return router
	},
}

func echo5Routes(router *echo5.Echo, routes routes, m ...echo5.MiddlewareFunc) http.Handler {
	for path, h := range routes {
		router.Any(path, echo5.WrapHandler(h), m...)
	}
	return router
}

func TestOneRouterWorksUnderAnyRouter(t *testing.T) {
	all := maps.Clone(routers)
	maps.Copy(all, unrecognised)
	for name, router := range all {
		run(t, name+"/six requests cost one run", func(t *testing.T) {
			sixCostOneRun(t, func(routes routes) http.Handler { return router(oneRouter(), routes) })
		})
		run(t, name+"/routes stay apart whatever the key", func(t *testing.T) {
			var runs counter
			same := func(*http.Request) (string, bool) { return "", true }
			merge := cachedhttp.OnDemand(cachedhttp.Options{OneRouter: true, Key: same})
			s := serve(t, router(merge, routes{"/a": runs.page("a"), "/b": runs.page("b")}))
			replies := s.together(s.request(http.MethodGet, "/a"), s.request(http.MethodGet, "/b"))
			assert.Equal(t, []string{"a", "b"}, bodies(replies))
		})
		run(t, name+"/a GET after a PUT gets the new body", func(t *testing.T) {
			var runs counter
			var version atomic.Int64
			s := serve(t, router(oneRouter(), routes{"/page": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodPut {
					version.Add(1)
					return
				}
				runs.page(fmt.Sprint(version.Load())).ServeHTTP(w, r)
			})}))
			replies := s.together(s.get(), s.request(http.MethodPut, "/page"), s.get(), s.get())
			assert.Equal(t, []string{"0", "", "1", "1"}, bodies(replies))
			assert.EqualValues(t, 2, runs.Load())
		})
	}
}

func TestAnUnrecognisedRouterMergesNothingWithoutOneRouter(t *testing.T) {
	for name, router := range unrecognised {
		run(t, name, func(t *testing.T) {
			var runs counter
			serve(t, router(cachedhttp.OnDemand(cachedhttp.Options{}), routes{"/page": runs.page("kittens")})).six()
			assert.EqualValues(t, 6, runs.Load())
		})
	}
}

func TestRoutesByAnIgnoredHeaderStayApartByVaryUnderOneRouter(t *testing.T) {
	run(t, "gorilla", func(t *testing.T) {
		var runs counter
		router := mux.NewRouter()
		router.Use(oneRouter(), passing)
		for _, agent := range []string{"a", "b"} {
			router.HandleFunc("/page", func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Vary", "User-Agent")
				runs.page(agent).ServeHTTP(w, r)
			}).Headers("User-Agent", agent)
		}
		fromTwoAgents(t, router)
		assert.EqualValues(t, 2, runs.Load())
	})
}

func TestARequestThatGinRoutesAgainNeverWaitsForItself(t *testing.T) {
	run(t, "to the same path", func(t *testing.T) {
		var runs counter
		router := gin.New()
		router.Use(adapt(oneRouter()))
		router.GET("/page", func(c *gin.Context) {
			if c.Request.RemoteAddr != "again" {
				c.Request.RemoteAddr = "again"
				router.HandleContext(c)
				return
			}
			runs.page("kittens").ServeHTTP(c.Writer, c.Request)
		})
		s, start := serve(t, router), time.Now()
		assert.Equal(t, []string{"kittens", "kittens"}, bodies(s.together(s.get(), s.get())))
		assert.LessOrEqual(t, time.Since(start), 2*time.Second)
	})
}

func TestWhatEchoV5WritesReachesEveryClient(t *testing.T) {
	for name, outer := range map[string]echo5.MiddlewareFunc{
		"alone": echo5middleware.Recover(),
		"behind another writer": func(next echo5.HandlerFunc) echo5.HandlerFunc {
			return func(c *echo5.Context) error {
				c.SetResponse(struct{ http.ResponseWriter }{c.Response()})
				return next(c)
			}
		},
	} {
		site := func(t *testing.T, page echo5.HandlerFunc) site {
			router := echo5.New()
			router.HTTPErrorHandler = func(c *echo5.Context, err error) {
				assert.NoError(t, c.Request().Context().Err())
				echo5.DefaultHTTPErrorHandler(false)(c, err)
			}
			router.Use(outer, echo5.WrapMiddleware(oneRouter()))
			router.GET("/page", page)
			return serve(t, router)
		}
		run(t, name+"/JSON", func(t *testing.T) {
			var runs counter
			for _, reply := range site(t, func(c *echo5.Context) error {
				runs.work()
				return c.JSON(http.StatusAccepted, "kittens")
			}).six() {
				assert.Equal(t, http.StatusAccepted, reply.status)
				assert.JSONEq(t, `"kittens"`, reply.body)
			}
			assert.EqualValues(t, 1, runs.Load())
		})
		run(t, name+"/an error, afterwards", func(t *testing.T) {
			for _, reply := range site(t, func(c *echo5.Context) error {
				time.Sleep(time.Second)
				c.Response().Header().Set("Retry-After", "1")
				return echo5.ErrBadGateway
			}).six() {
				assert.Equal(t, http.StatusBadGateway, reply.status)
				assert.JSONEq(t, `{"message": "Bad Gateway"}`, reply.body)
			}
		})
	}
}
