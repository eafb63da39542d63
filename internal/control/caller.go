package control

import (
	"context"
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"
)

type connKey struct{}

func withConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

// caller asks the kernel who is at the other end of a call's connection.
func caller(ctx context.Context) (Owner, error) {
	raw, err := ctx.Value(connKey{}).(*net.UnixConn).SyscallConn()
	if err != nil {
		return Owner{}, err
	}
	var peer *unix.Ucred
	closed := raw.Control(func(fd uintptr) { peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(closed, err); err != nil {
		return Owner{}, fmt.Errorf("cannot tell which user is calling: %w", err)
	}
	return Owner{UID: peer.Uid, GID: peer.Gid}, nil
}
