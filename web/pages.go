package web

import (
	"embed"
	"net/http"
	"path"
)

//go:embed static
var pages embed.FS

// pageTypes do not depend on the machine's tables. A browser runs no script of the wrong type.
var pageTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".svg":  "image/svg+xml",
	".png":  "image/png",
}

func servePage(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("file")
	if r.URL.Path == "/" {
		name = "index.html"
	}
	data, err := pages.ReadFile("static/" + name)
	kind := pageTypes[path.Ext(name)]
	if err != nil || kind == "" {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", kind)
	_, _ = w.Write(data) // it fails only if the browser has gone
}
