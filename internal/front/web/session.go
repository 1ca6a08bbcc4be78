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

// identify takes a login as Git's routes do, or else from the cookie. That holds the token sealed, so
// it opens only these pages, and ends with the token.
func (v *visit) identify() (err error) {
	if v.caller, err = githttp.Authenticate(v.Host, v.r); err != nil || !v.caller.Anonymous() {
		return err
	}
	token, ok := v.sessionToken()
	if !ok {
		return nil
	}
	user, err := v.Host.Accounts.Authenticate(v.ctx, "", token)
	if errors.Is(err, account.ErrBadLogin) {
		return nil
	}
	v.caller.User = user
	observe.From(v.ctx).User = user.Name
	return err
}

func (v *visit) sessionToken() (account.Secret, bool) {
	for _, cookie := range v.r.CookiesNamed(cookieName) { // servers on other ports may have set theirs
		if token, err := v.sessions.Open(cookie.Value); err == nil {
			return token, true
		}
	}
	return "", false
}

type loginPage struct{ Action, Next, Problem string }

func (v *visit) loginPage(status int, problem string) error {
	return v.renderStatus(status, "login", "Sign in", loginPage{v.prefix + "/-/login", v.r.FormValue("next"), problem})
}

func (v *visit) login() error {
	if err := v.requireOwnForm(); err != nil {
		return err
	}
	token := account.Secret(strings.TrimSpace(v.r.PostFormValue("token")))
	_, err := v.Host.Login(v.ctx, githttp.RemoteAddr(v.r), "", token)
	if err != nil && host.RefusalOf(err).Kind == host.LoginRequired {
		host.Record(v.ctx, err)
		return v.loginPage(http.StatusForbidden, "That token is wrong, revoked or expired.")
	} else if err != nil {
		return err
	}
	sealed, err := v.sessions.Seal(token, time.Now().Add(sessionLifetime))
	if err != nil {
		return err
	}
	v.setCookie(sealed, sessionLifetime)
	http.Redirect(v.w, v.r, v.prefix+localPath(v.r.PostFormValue("next")), http.StatusSeeOther)
	return nil
}

func (v *visit) logout() error {
	if err := v.requireOwnForm(); err != nil {
		return err
	}
	v.setCookie("", -time.Second)
	http.Redirect(v.w, v.r, v.prefix+"/", http.StatusSeeOther)
	return nil
}

// requireOwnForm refuses a form that another site's page sent.
func (v *visit) requireOwnForm() error {
	v.r.Body = http.MaxBytesReader(v.w, v.r.Body, maxFormSize)
	public := v.base.Scheme + "://" + v.base.Host // which a proxy may not pass on as the Host
	if v.r.Header.Get("Origin") != public && http.NewCrossOriginProtection().Check(v.r) != nil {
		return host.Refuse(host.Denied, "this form was sent from another site")
	}
	return nil
}

func (v *visit) setCookie(value string, lifetime time.Duration) {
	http.SetCookie(v.w, &http.Cookie{
		Name: cookieName, Value: value, Path: v.prefix + "/", MaxAge: int(lifetime.Seconds()),
		HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: v.base.Scheme == "https",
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
