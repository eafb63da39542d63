package fuse

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// watchdogScript writes to its output when it gets SIGUSR1, and ends with its input.
const watchdogScript = `trap '' HUP INT TERM; trap 'echo 1; exit' USR1; read -r line`

// startWatchdog has a connection aborted if this process dies before it has ended.
//
// The kernel does that by itself only when the last thread is gone. One that is
// dropping a cached name waits, beyond any signal, for a lock that a call may hold
// until it is answered. The process would never exit, nor that call return.
func startWatchdog(number string, ended <-chan struct{}) error {
	abort, err := openAbort(number)
	if err != nil {
		return err
	}
	defer abort.Close()
	cmd := exec.Command("/bin/sh", "-c", watchdogScript, fsName+"-watchdog")
	cmd.Dir, cmd.Env, cmd.Stdout = "/", []string{}, abort
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGUSR1, Setpgid: true}
	input, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	started := make(chan error)
	go func() {
		// The signal comes when the thread that started it dies, so this one does nothing else.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		if started <- err; err == nil {
			<-ended
			_, _ = input.Close(), cmd.Wait() // it has no more to do
		}
	}()
	return <-started
}

// openAbort opens the file that aborts the connection of the mount with a device number.
func openAbort(number string) (*os.File, error) {
	var major, minor int
	if _, err := fmt.Sscanf(number, "%d:%d", &major, &minor); err != nil {
		return nil, err
	}
	name := fmt.Sprint(major<<20|minor, "/abort")
	f, err := os.OpenFile(controlDir+"/"+name, os.O_WRONLY, 0)
	if err == nil || !mountsDirectly() {
		return f, err
	}
	control, err := mountControl()
	if err != nil {
		return nil, err
	}
	defer control.Close()
	return os.OpenFile(fmt.Sprintf("/proc/self/fd/%d/%s", control.Fd(), name), os.O_WRONLY, 0)
}

// mountControl returns a mount of FUSE's control files that is attached nowhere.
func mountControl() (*os.File, error) {
	config, err := unix.Fsopen("fusectl", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(config) }()
	if err := unix.FsconfigCreate(config); err != nil {
		return nil, err
	}
	fd, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), "fusectl"), nil
}
