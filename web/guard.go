package web

import (
	"errors"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

// contentPolicy lets a page run only the console's own scripts, and those turn no string into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

var everyAnswer = map[string]string{
	"Cache-Control":                "no-store",
	"Content-Security-Policy":      contentPolicy,
	"Cross-Origin-Opener-Policy":   "same-origin",
	"Cross-Origin-Resource-Policy": "same-origin",
	"Referrer-Policy":              "no-referrer",
	"X-Content-Type-Options":       "nosniff",
}

var (
	errForeignHost = refusal{http.StatusForbidden, errors.New("the console does not answer to that host name: use the link that fluidctl web prints")}
	errForeignSite = refusal{http.StatusForbidden, errors.New("the console does not answer the pages of other sites")}
)

// guard stands before every route.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range everyAnswer {
			w.Header().Set(name, value)
		}
		switch w := (impatientWriter{w}); {
		case !s.answersTo(r.Host):
			refuse(w, errForeignHost)
		case s.isCrossSite(r):
			refuse(w, errForeignSite)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// answersTo refuses any name that a stranger could make resolve to this machine, and so
// pass for the console's own origin. The port is free to differ, as through a tunnel.
func (s *Server) answersTo(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.IsLoopback() || s.leaf != nil
	}
	return strings.EqualFold(host, "localhost") || s.leaf != nil && s.leaf().Leaf.VerifyHostname(host) == nil
}

// isCrossSite counts another port of the same host as another site. Such a page may
// link to the console, and no more.
func (s *Server) isCrossSite(r *http.Request) bool {
	own := "http://" + r.Host
	if s.leaf != nil {
		own = "https://" + r.Host
	}
	if origin := r.Header.Get("Origin"); origin != "" && !strings.EqualFold(origin, own) {
		return true
	}
	switch r.Header.Get("Sec-Fetch-Site") {
	case "", "none", "same-origin":
		return false
	}
	return r.Method != http.MethodGet || r.URL.Path != "/" || r.Header.Get("Sec-Fetch-Dest") != "document"
}

// impatientWriter gives up on a peer that has stopped reading, however long the whole answer takes.
type impatientWriter struct{ http.ResponseWriter }

func (w impatientWriter) Write(p []byte) (int, error) {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(stallTimeout)) // or the write fails too
	return w.ResponseWriter.Write(p)
}

func (w impatientWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// impatientReader is the same for the body of a request.
type impatientReader struct {
	body io.Reader
	conn *http.ResponseController
}

func (r impatientReader) Read(p []byte) (int, error) {
	_ = r.conn.SetReadDeadline(time.Now().Add(stallTimeout))
	n, err := r.body.Read(p)
	if errors.Is(err, io.EOF) { // from here on, the deadline would cancel the request
		_ = r.conn.SetReadDeadline(time.Time{})
	}
	return n, err
}
