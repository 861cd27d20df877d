package routers_test

import (
	"net/http"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/gorilla/mux"
	"github.com/labstack/echo/v4"

	"github.com/cached/cached/cachedhttp"
)

func picking(pages routes) mux.MatcherFunc {
	return func(r *http.Request, match *mux.RouteMatch) bool {
		match.Handler = pages[r.UserAgent()]
		return true
	}
}

func TestHandlersThatARouteDoesNotDecideNeverMix(t *testing.T) {
	other := http.NotFoundHandler()
	for name, stack := range map[string]func(merge middleware, pages routes) http.Handler{
		"gorilla, a matcher replaces the route's": func(merge middleware, pages routes) http.Handler {
			router := mux.NewRouter()
			router.Use(merge)
			router.Handle("/page", other).MatcherFunc(picking(pages))
			return router
		},
		"gorilla, a matcher replaces the route's, behind other middleware": func(merge middleware, pages routes) http.Handler {
			router := mux.NewRouter()
			router.Use(merge, passing)
			router.Handle("/page", other).MatcherFunc(picking(pages))
			return router
		},
		"gorilla, a parent's matcher": func(merge middleware, pages routes) http.Handler {
			router := mux.NewRouter()
			router.Use(merge, passing)
			router.MatcherFunc(picking(pages)).Subrouter().PathPrefix("/").Subrouter().Handle("/page", other)
			return router
		},
		"gorilla, a matcher asks other routers": func(merge middleware, pages routes) http.Handler {
			router, tenants := mux.NewRouter(), map[string]*mux.Router{}
			for agent, page := range pages {
				tenants[agent] = mux.NewRouter()
				tenants[agent].Handle("/page", page)
			}
			router.Use(merge, passing)
			router.MatcherFunc(func(r *http.Request, match *mux.RouteMatch) bool { return tenants[r.UserAgent()].Match(r, match) })
			return router
		},
		"gin, routed again by another engine": func(merge middleware, pages routes) http.Handler {
			router, engines := gin.New(), map[string]*gin.Engine{}
			for agent, page := range pages {
				engines[agent] = gin.New()
				engines[agent].GET("/page", adapt(merge), gin.WrapH(page))
			}
			router.GET("/page", func(c *gin.Context) { engines[c.Request.UserAgent()].HandleContext(c) })
			return router
		},
		"gin, routed again by a path that is put back": func(merge middleware, pages routes) http.Handler {
			router := gin.New()
			for agent, page := range pages {
				router.GET("/"+agent, func(c *gin.Context) { c.Request.URL.Path = "/page" }, adapt(merge), gin.WrapH(page))
			}
			router.GET("/page", func(c *gin.Context) {
				c.Request.URL.Path = "/" + c.Request.UserAgent()
				router.HandleContext(c)
			})
			return router
		},
		"gin, routed again inside the run": func(merge middleware, pages routes) http.Handler {
			router := gin.New()
			router.Use(adapt(merge))
			router.GET("/page", func(c *gin.Context) {
				c.Request.URL.Path = "/" + c.Request.UserAgent()
				router.HandleContext(c)
			})
			return ginRoutes(router, routes{"/a": pages["a"], "/b": pages["b"]})
		},
		"echo, routed again": func(merge middleware, pages routes) http.Handler {
			router := echo.New()
			router.GET("/page", func(c echo.Context) error {
				router.Router().Find(http.MethodGet, "/"+c.Request().UserAgent(), c)
				return c.Handler()(c)
			})
			return echoRoutes(router, routes{"/a": pages["a"], "/b": pages["b"]}, echo.WrapMiddleware(merge))
		},
		"echo, by a raw path": func(merge middleware, pages routes) http.Handler {
			router := echo.New()
			router.Use(echo.WrapMiddleware(merge))
			echoRoutes(router, routes{"/a": pages["a"], "/b": pages["b"]})
			return byRawPath(router)
		},
		"gin, by a raw path": func(merge middleware, pages routes) http.Handler {
			router := gin.New()
			router.UseRawPath = true
			router.Use(adapt(merge))
			return byRawPath(ginRoutes(router, routes{"/a": pages["a"], "/b": pages["b"]}))
		},
	} {
		run(t, name, func(t *testing.T) {
			var runs counter
			pages := routes{}
			for _, name := range []string{"a", "b"} { // One call site, or inlining would give each page its own code.
				pages[name] = runs.page(name)
			}
			fromTwoAgents(t, stack(cachedhttp.OnDemand(cachedhttp.Options{}), pages))
		})
	}
}

// byRawPath rewrites a part of the URL that some routers go by, and that URL.EscapedPath then ignores.
func byRawPath(router http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.URL.RawPath = "/" + r.UserAgent()
		router.ServeHTTP(w, r)
	})
}
