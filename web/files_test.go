package web

import (
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

func (c *console) fetch(path control.Path, h headers) reply {
	c.t.Helper()
	link := ask[offer](c, "download", at{path}).URL
	return c.get(link, h)
}

func TestAnyNameGoesUpAndComesDownAsAnAttachment(t *testing.T) {
	const page = "<!doctype html><script>alert(1)</script>"
	simulate(t, func(c *console) {
		for i, name := range []control.Path{"<img src=x onerror=alert(1)>.html", "caf\xe9\xff", "a\r\nSet-Cookie: b", `"; x="%2f+&?#\`, "日本語.svg"} {
			dir := child{"/", control.Path(fmt.Sprint(i, "\xfe"))}
			ask[none](c, "mkdir", dir)
			c.want(c.post(c.uploadTo(target{child: child{control.Path(dir.path()), name}}), page), http.StatusOK, `"result"`)
			entries := ask[listing](c, "list", at{control.Path(dir.path())}).Entries
			if len(entries) != 1 || entries[0].Name != name || entries[0].Size != int64(len(page)) {
				c.t.Fatalf("%q is listed as %+v", name, entries)
			}
			r := c.fetch(entries[0].Path, headers{"Authorization": ""})
			c.want(r, http.StatusOK, page)
			kind, params, err := mime.ParseMediaType(r.Header.Get("Content-Disposition"))
			if err != nil || kind != "attachment" || params["filename"] != strings.ToValidUTF8(string(name), "_") ||
				r.Header.Get("Content-Type") != "application/octet-stream" || !strings.HasPrefix(r.Header.Get("Content-Security-Policy"), "sandbox;") {
				c.t.Errorf("%q comes with %v", name, r.Header)
			}
		}
	})
}

func TestADownloadResumesButOnlyItsOwnVersionAndNotForEver(t *testing.T) {
	simulate(t, func(c *console) {
		c.plant("/f", "0123456789")
		c.plant("/empty", "")
		c.want(c.fetch("/empty", nil), http.StatusOK, "")
		c.want(c.fetch("/f", headers{"Range": "bytes=0-1,4-5"}), http.StatusOK, "0123456789")
		if r := c.fetch("/f", headers{"Range": "bytes=7-20"}); r.StatusCode != http.StatusPartialContent || r.body != "789" {
			c.t.Errorf("the rest is %d %q", r.StatusCode, r.body)
		}
		link := ask[offer](c, "download", at{"/f"}).URL
		c.plant("/f", "other") // this tree keeps no old version
		c.want(c.get(link, nil), http.StatusUnprocessableEntity, `"error"`)
		time.Sleep(downloadLife)
		c.want(c.get(link, nil), http.StatusUnauthorized, "expired")
		c.want(c.post("download", `{"path":"/absent"}`), http.StatusNotFound, "/absent")
	})
}

func TestAnUploadReplacesOnlyWhenAskedAndOnlyWhole(t *testing.T) {
	for _, eventual := range []bool{false, true} {
		simulate(t, func(c *console) {
			c.Attach(Backend{Node: c.node, Tree: c.tree, Eventual: eventual})
			begin := func(to target) (*io.PipeWriter, <-chan int) {
				body, w := io.Pipe()
				status := make(chan int, 1)
				go func() {
					defer close(status)
					if response, err := c.client.Do(c.request(http.MethodPost, "/api/"+c.uploadTo(to), body, nil)); err == nil {
						status <- response.StatusCode
						response.Body.Close()
					}
				}()
				_, err := io.WriteString(w, "new")
				must(c.t, err)
				synctest.Wait()
				return w, status
			}
			create, replace := target{child: child{"/", "f"}}, target{child{"/", "f"}, true}

			w, status := begin(create)
			c.want(c.post("taken", encode(c.t, create.child)), http.StatusOK, `"result":false`)
			c.plant("/f", "old")
			c.want(c.post("taken", encode(c.t, create.child)), http.StatusOK, `"result":true`)
			if w.Close(); <-status != http.StatusConflict {
				c.t.Error("an upload took a name that had been taken since it began")
			}
			c.want(c.post(c.uploadTo(create), "new"), http.StatusConflict, "/f")

			w, status = begin(replace)
			w.CloseWithError(io.ErrUnexpectedEOF)
			<-status
			synctest.Wait()
			c.want(c.fetch("/f", nil), http.StatusOK, "old")

			w, status = begin(replace)
			for range 3 { // slow, but never stalled
				time.Sleep(stallTimeout - time.Second)
				_, _ = io.WriteString(w, ".")
			}
			w.Close()
			<-status
			c.want(c.fetch("/f", nil), http.StatusOK, "new...")
		})
	}
}

func TestAStalledTransferGivesUpItsSlot(t *testing.T) {
	simulate(t, func(c *console) {
		c.plant("/f", strings.Repeat("x", 1<<20))
		for _, start := range []string{
			"GET " + ask[offer](c, "download", at{"/f"}).URL + " HTTP/1.1\r\n",
			"POST /api/" + c.uploadTo(target{child: child{"/", "g"}}) + " HTTP/1.1\r\nContent-Length: 9\r\n",
		} {
			conn, err := c.wires.dial(c.t.Context(), "", "")
			must(c.t, err)
			defer conn.Close()
			_, err = io.WriteString(conn, start+"Host: localhost\r\nAuthorization: Bearer "+c.key+"\r\n\r\n")
			must(c.t, err)
		}
		if synctest.Wait(); len(c.transfers) != 2 {
			c.t.Fatalf("%d transfers have begun", len(c.transfers))
		}
		if time.Sleep(stallTimeout + time.Second); len(c.transfers) != 0 {
			c.t.Errorf("%d transfers go on", len(c.transfers))
		}
	})
}

func TestAListingComesInPages(t *testing.T) {
	simulate(t, func(c *console) {
		for i := range entriesPerPage + 1 {
			c.plant(fmt.Sprint("/", i), "")
		}
		first := ask[listing](c, "list", pageAt{at{"/"}, []byte{}})
		second := ask[listing](c, "list", pageAt{at{"/"}, first.Cursor})
		if len(first.Entries) != entriesPerPage || len(second.Entries) != 1 || second.Cursor != nil {
			c.t.Errorf("the pages have %d and %d entries, and then %q", len(first.Entries), len(second.Entries), second.Cursor)
		}
	})
}

func TestAPreviewIsTheStartOfText(t *testing.T) {
	simulate(t, func(c *console) {
		long := strings.Repeat("語", maxPreviewBytes/3)
		for content, want := range map[string]glimpse{
			"": {Text: new("")}, "<b>é": {Text: new("<b>é")}, "a\x00": {}, "caf\xe9": {},
			long + "語語": {Text: &long, Truncated: true}, "\xff" + long + "語": {Truncated: true},
		} {
			c.plant("/f", content)
			got := ask[glimpse](c, "preview", at{"/f"})
			if encode(c.t, got.Text) != encode(c.t, want.Text) || got.Truncated != want.Truncated || got.Entry.Size != int64(len(content)) {
				c.t.Errorf("%.20q is shown as %.200s", content, encode(c.t, got))
			}
		}
		if got := ask[glimpse](c, "preview", at{"/"}); got.Entry.Type != "directory" || got.Text != nil {
			c.t.Errorf("a directory is shown as %+v", got)
		}
	})
}

func TestAnyTimeOfAFileCanBeListed(t *testing.T) {
	for seconds, want := range map[int64]string{-1 << 40: `"0001-01-01T00:00:00Z"`, 0: `"1970-01-01T00:00:00Z"`, 1 << 40: `"9999-12-31T00:00:00Z"`} {
		if got := encode(t, spellable(time.Unix(seconds, 0))); got != want {
			t.Errorf("%d s is %s", seconds, got)
		}
	}
}
