package web

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

// The fake node panics at most calls, so these also show that it gets none.
func TestMalformedCallsReachNoNode(t *testing.T) {
	simulate(t, func(c *console) {
		for _, calls := range []map[string]handler{c.nodeCalls(), c.fileCalls(), clusterCalls()} {
			for name := range calls {
				for _, body := range []string{"", "{", "[]", `{"unknown":1}`, "{}{}", "{}" + strings.Repeat(" ", maxRequestBytes)} {
					c.want(c.post(name, body), http.StatusBadRequest, "request")
				}
				c.want(c.get("/api/"+name, nil), http.StatusMethodNotAllowed, "")
			}
		}
		for _, name := range strings.Fields("list preview download locate pin unpin evict revisions restore resolve create-container move-container amend-policy") {
			for _, path := range []control.Path{"", "a", "/a/", "/a/../b", "//a", "/a\x00", control.Path(strings.Repeat("/a", 2048))} {
				c.want(c.post(name, encode(c.t, at{path})), http.StatusBadRequest, "path")
			}
		}
		c.want(c.post("restore", `{"path":"/a","to":"../b"}`), http.StatusBadRequest, "path")
		c.want(c.post("invite", `{"ttl_seconds":-1}`), http.StatusBadRequest, "ttl_seconds")
		for _, name := range []control.Path{"", ".", "..", "a/b", "a\x00", control.Path(strings.Repeat("a", 256))} {
			c.want(c.post("mkdir", encode(c.t, child{"/", name})), http.StatusBadRequest, "cannot be a name")
			c.want(c.post(c.uploadTo(target{child: child{"/", name}}), ""), http.StatusBadRequest, "cannot be a name")
		}
	})
}

func TestALongCallTellsItsProgressAndThenItsError(t *testing.T) {
	simulate(t, func(c *console) {
		c.node.pin = func(ctx context.Context, progress func(control.Progress)) error {
			for done := range int64(2) {
				progress(control.Progress{DoneBytes: done, TotalBytes: 2})
				time.Sleep(3 * stallTimeout)
			}
			return errors.Join(ctx.Err(), errors.New("no room"))
		}
		c.want(c.post("pin", `{"path":"/"}`), http.StatusOK, `{"progress":{"done_bytes":0,"total_bytes":2}}
{"progress":{"done_bytes":1,"total_bytes":2}}
{"error":"no room"}
`)
	})
}

func TestCallsAreBoundedAndEndWithTheirCallerOrTheServer(t *testing.T) {
	simulate(t, func(c *console) {
		var running atomic.Int32
		c.node.pin = func(ctx context.Context, progress func(control.Progress)) error {
			running.Add(1)
			defer running.Add(-1)
			progress(control.Progress{})
			<-ctx.Done()
			return ctx.Err()
		}
		var readers sync.WaitGroup
		var last *http.Response
		for range maxCalls {
			response, err := c.client.Do(c.request(http.MethodPost, "/api/pin", strings.NewReader(`{"path":"/"}`), nil))
			must(c.t, err)
			last = response
			readers.Go(func() { _, _ = io.Copy(io.Discard, response.Body) })
		}
		c.want(c.post("status", "{}"), http.StatusTooManyRequests, "too many")
		c.want(c.get("/healthz", nil), http.StatusOK, "ok")

		must(c.t, last.Body.Close())
		synctest.Wait()
		c.want(c.post("status", "{}"), http.StatusOK, `"result"`)

		if must(c.t, c.Close()); running.Load() != 0 {
			c.t.Errorf("%d calls outlasted Close", running.Load())
		}
		readers.Wait()
	})
}
