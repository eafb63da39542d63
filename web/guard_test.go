package web

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
)

// each makes a request of every route.
func (c *console) each(routes map[string]http.Handler, h headers, check func(reply)) {
	for _, pattern := range slices.Sorted(maps.Keys(routes)) {
		method, target, _ := strings.Cut(strings.NewReplacer("{$}", "", "{file...}", "index.html").Replace(pattern), " ")
		check(c.do(method, target, "", h))
	}
}

func (c *console) allRoutes() map[string]http.Handler {
	routes := c.openRoutes()
	maps.Copy(routes, c.lockedRoutes())
	return routes
}

func TestEveryRouteWithDataNeedsAKey(t *testing.T) {
	simulate(t, func(c *console) {
		c.plant("/f", "secret")
		stranger := newSigner()
		foreign, _ := stranger.sign(forConsole, nil, time.Hour)
		expired, _ := c.keys.sign(forConsole, nil, 0)
		download := strings.TrimPrefix(ask[offer](c, "download", at{"/f"}).URL, "/download?key=")
		data, _ := keyEncoding.DecodeString(expired)
		data[len(data)-3]++
		prolonged := keyEncoding.EncodeToString(data)

		routes := c.allRoutes()
		for _, open := range []string{"/{$}", "/static/{file...}", "/healthz", "/readyz", "/metrics"} {
			delete(routes, "GET "+open)
		}
		for _, h := range []headers{
			{"Authorization": ""}, {"Authorization": "", "Cookie": "key=" + c.key}, {"Authorization": "Basic " + c.key},
			{"Authorization": "Bearer"}, {"Authorization": "Bearer token"}, {"Authorization": "Bearer " + c.key[:len(c.key)-2]},
			{"Authorization": "Bearer " + foreign}, {"Authorization": "Bearer " + expired},
			{"Authorization": "Bearer " + prolonged}, {"Authorization": "Bearer " + download},
		} {
			c.each(routes, h, func(r reply) { c.want(r, http.StatusUnauthorized, "expired") })
		}
		c.want(c.get("/download?key="+c.key, nil), http.StatusUnauthorized, "expired")
		c.want(c.get("/debug/pprof/heap", headers{"Authorization": ""}), http.StatusUnauthorized, "fluidctl web")
		c.want(c.get("/debug/pprof/goroutine?debug=1", nil), http.StatusOK, "goroutine profile")
	})
}

func TestEveryRouteRefusesForeignHostsAndSites(t *testing.T) {
	simulate(t, func(c *console) {
		for _, host := range []string{"rebound.test:7490", "localhost.rebound.test", "127.0.0.1.rebound.test:7490", "192.0.2.1:7490", "0.0.0.0:7490"} {
			c.each(c.allRoutes(), headers{"Host": host, "Origin": "http://" + host}, func(r reply) { c.want(r, http.StatusForbidden, "host name") })
		}
		for _, h := range []headers{
			{"Origin": "http://other.test"}, {"Origin": "null"}, {"Origin": "http://127.0.0.1:7491"}, {"Origin": "https://127.0.0.1:7490"},
			{"Sec-Fetch-Site": "cross-site"}, {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
		} {
			c.each(c.allRoutes(), h, func(r reply) { c.want(r, http.StatusForbidden, "other sites") })
		}
		c.each(c.allRoutes(), headers{"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "document"}, func(r reply) {
			if r.Request.URL.Path == "/" {
				c.want(r, http.StatusOK, "<title>")
			} else {
				c.want(r, http.StatusForbidden, "other sites")
			}
		})
		c.want(c.do(http.MethodOptions, "/api/status", "", headers{"Origin": "http://other.test"}), http.StatusForbidden, "other sites")

		for _, host := range []string{"127.0.0.1:7490", "localhost:8000", "[::1]:7490", "LOCALHOST"} { // as through tunnels
			own := headers{"Host": host, "Origin": "http://" + host, "Sec-Fetch-Site": "same-origin"}
			c.want(c.do(http.MethodPost, "/api/status", "{}", own), http.StatusOK, `"result"`)
		}
	})
}

func TestEveryAnswerRestrainsTheBrowser(t *testing.T) {
	simulate(t, func(c *console) {
		c.each(c.allRoutes(), headers{"Authorization": ""}, func(r reply) {
			h := r.Header
			if !strings.HasPrefix(h.Get("Content-Security-Policy"), "default-src 'none'") || h.Get("X-Content-Type-Options") != "nosniff" ||
				h.Get("Referrer-Policy") != "no-referrer" || h.Get("Cache-Control") != "no-store" || h.Get("Set-Cookie") != "" {
				c.t.Errorf("%s has the headers %v", r.Request.URL, h)
			}
			if r.StatusCode >= http.StatusBadRequest && !strings.HasPrefix(h.Get("Content-Type"), "text/plain") {
				c.t.Errorf("a browser would not show why %s is refused", r.Request.URL)
			}
		})
		for _, target := range []string{"/static/", "/static/absent.js", "/static/..%2fweb.go", "/index.html"} {
			c.want(c.get(target, nil), http.StatusNotFound, "")
		}
	})
}

func TestALinkIsTradedForAKeyThatOutlastsIt(t *testing.T) {
	simulate(t, func(c *console) {
		if link := c.Link(); link.URL != c.origin+"/#key="+link.Key || time.Until(link.Expires) != linkLife {
			c.t.Errorf("the link is %+v", link)
		}
		kept := ask[session](c, "login", none{})
		time.Sleep(linkLife)
		c.want(c.post("login", "{}"), http.StatusUnauthorized, "fluidctl web")
		c.key = kept.Key
		c.want(c.post("status", "{}"), http.StatusOK, `"result"`)
		time.Sleep(sessionLife - linkLife)
		c.want(c.post("status", "{}"), http.StatusUnauthorized, "fluidctl web")
	})
}
