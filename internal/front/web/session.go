package web

import (
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"packd/internal/base/observe"
	githttp "packd/internal/front/http"
	"packd/internal/host"
	"packd/internal/records/account"
)

const (
	cookieName      = "packd_session"
	sessionLifetime = 14 * 24 * time.Hour
	maxFormSize     = 16 << 10
)

// session is a cookie that this server sealed. It holds the token encrypted, so it works only for
// these pages, and only while the token does.
type session struct {
	cookie account.Cookie
	token  account.Secret
}

// identify takes a login as Git's routes do, or else from a cookie.
func (req *request) identify() (err error) {
	if req.caller, err = githttp.Authenticate(req.Host, req.r); err != nil || !req.caller.Anonymous() {
		return err
	}
	for _, s := range req.sentSessions() {
		user, err := req.Host.Accounts.AuthenticateSession(req.ctx, s.cookie, s.token)
		if errors.Is(err, account.ErrBadLogin) {
			continue
		}
		req.caller.User = user
		observe.From(req.ctx).User = user.Name
		return err
	}
	return nil
}

func (req *request) sentSessions() (sent []session) {
	for _, cookie := range req.r.CookiesNamed(cookieName) { // servers on other ports may have set theirs
		if token, err := req.sessions.Open(cookie.Value); err == nil {
			sent = append(sent, session{account.Cookie(cookie.Value), token})
		}
	}
	return sent
}

// endSessions makes the request's cookies useless, and so any copies of them.
func (req *request) endSessions() error {
	for _, s := range req.sentSessions() {
		if err := req.Host.Accounts.EndSession(req.ctx, s.cookie, sessionLifetime); err != nil {
			return err
		}
	}
	return nil
}

type loginPage struct{ Action, Next, Problem string }

func (req *request) loginPage(status int, problem string) error {
	return req.renderStatus(status, "login", "Sign in", loginPage{req.prefix + "/-/login", req.r.FormValue("next"), problem})
}

func (req *request) login() error {
	if err := req.requireOwnForm(); err != nil {
		return err
	}
	token := account.Secret(strings.TrimSpace(req.r.PostFormValue("token")))
	if token.Blank() {
		return req.loginPage(http.StatusForbidden, "Enter a token.")
	}
	_, err := req.Host.Login(req.ctx, githttp.Anonymous(req.r), token)
	if err != nil && host.RefusalOf(err).Kind == host.LoginRequired {
		host.Record(req.ctx, err)
		return req.loginPage(http.StatusForbidden, "That token is wrong, revoked or expired.")
	} else if err != nil {
		return err
	}
	if err := req.endSessions(); err != nil { // the browser drops them, so no later sign-out could
		return err
	}
	sealed, err := req.sessions.Seal(token, time.Now().Add(sessionLifetime))
	if err != nil {
		return err
	}
	req.setCookie(sealed, sessionLifetime)
	http.Redirect(req.w, req.r, req.prefix+localPath(req.r.PostFormValue("next")), http.StatusSeeOther)
	return nil
}

func (req *request) logout() error {
	if err := req.requireOwnForm(); err != nil {
		return err
	}
	if err := req.endSessions(); err != nil {
		return err
	}
	req.setCookie("", -time.Second)
	http.Redirect(req.w, req.r, req.prefix+"/", http.StatusSeeOther)
	return nil
}

// requireOwnForm refuses a form that another site's page sent.
func (req *request) requireOwnForm() error {
	// A proxy may not pass the origin on as the Host.
	if !githttp.HasOwnOrigin(req.r) && http.NewCrossOriginProtection().Check(req.r) != nil {
		return host.Refuse(host.Denied, "this form was sent from another site")
	}
	return nil
}

func (req *request) setCookie(value string, lifetime time.Duration) {
	http.SetCookie(req.w, &http.Cookie{
		Name: cookieName, Value: value, Path: req.prefix + "/", MaxAge: int(lifetime.Seconds()),
		HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: req.base.Scheme == "https",
	})
}

// localPath keeps a redirection on this server.
func localPath(next string) string {
	target, err := url.Parse(next)
	if err != nil {
		return "/"
	}
	return (&url.URL{Path: path.Join("/", target.Path), RawQuery: target.Query().Encode()}).String()
}
