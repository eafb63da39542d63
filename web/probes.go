package web

import (
	"fmt"
	"net/http"
)

func serveOK(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	fmt.Fprintln(w, "ok")
}

// serveReadiness takes no slot: a busy console says nothing about the node.
func (s *Server) serveReadiness(w http.ResponseWriter, r *http.Request) {
	if err := s.ready(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	} else {
		serveOK(w, r)
	}
}

func (s *Server) ready() error {
	s.running.RLock()
	defer s.running.RUnlock()
	if backend := s.backend.Load(); backend != nil && s.started.Load() {
		return backend.Node.Ready()
	}
	return errStarting
}
