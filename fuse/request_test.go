package fuse

import (
	"context"
	"syscall"
	"testing"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
)

func TestACallThatTheUnmountEndsIsNotToBeRepeated(t *testing.T) {
	var fs fileSystem
	fs.calls.closing = make(chan struct{})
	got := fs.serve(nil, new(gofuse.InHeader), func(*request) error {
		go fs.calls.close()
		<-fs.calls.closing
		return context.Canceled
	})
	if got != gofuse.Status(syscall.ENOTCONN) {
		t.Errorf("got %v, want ENOTCONN", got)
	}
}
