package main

import (
	"context"
	"errors"
	"net"
	"os"

	"github.com/fluidfs/fluidfs/internal/node"
)

// Whoever starts the daemon may ask to be told of its state, as in sd_notify(3).
const (
	notifyVariable = "NOTIFY_SOCKET"
	stateReady     = "READY=1"
	stateStopping  = "STOPPING=1"
)

// runNotifying runs a daemon, and says when it is ready and when it is asked to stop.
func runNotifying(ctx context.Context, d node.Daemon) error {
	tell := func(state string) {
		if err := notify(os.Getenv(notifyVariable), state); err != nil {
			d.Log.Warn("cannot notify the service manager", "state", state, "cause", err)
		}
	}
	d.Ready = func() { tell(stateReady) }
	defer context.AfterFunc(ctx, func() { tell(stateStopping) })()
	return d.Run(ctx)
}

func notify(socket, state string) error {
	if socket == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", socket)
	if err != nil {
		return err
	}
	_, err = conn.Write([]byte(state))
	return errors.Join(err, conn.Close())
}
